"""fit_many against glmm in a loop, and concurrent fits from Python threads."""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import fitters
import markdown_text as text
import measure
import workloads

PEER_RESPONSES = 500


def _responses(count: int) -> tuple[workloads.Workload, np.ndarray]:
    formula, frame = workloads.make("long_1m", scale=0.002)
    noise = np.random.default_rng(1).standard_normal((count, len(frame))).T
    return (formula, frame), frame[["y"]].to_numpy() + noise


def batch(count: int, missing: float) -> None:
    import lmmcore as lmm

    (formula, frame), Y = _responses(count)
    Y[np.random.default_rng(2).random(Y.shape) < missing] = np.nan
    _ = lmm.Model(formula, frame).fit_many(Y[:, :2]).p
    measure.repeat(lambda _: lmm.Model(formula, frame).fit_many(Y).p, lambda: None)


def peer_loop(count: int) -> None:
    (formula, frame), Y = _responses(count)
    glmm = fitters.Glmm()
    data = glmm.prepare(formula, frame)
    glmm.fit(formula, data)
    measure.repeat(lambda _: [glmm.fit(formula, {**data, "y": y}).se for y in Y.T], lambda: None)


def python_threads(workers: int) -> None:
    import lmmcore as lmm

    formula, frame = workloads.make("long_1m", scale=0.1)
    control = lmm.Control(threads=1)
    with ThreadPoolExecutor(workers) as pool:
        measure.repeat(
            lambda _: list(pool.map(lambda _: lmm.fit(formula, frame, control=control).se, range(20))),
            lambda: None,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", type=int, default=10_000)
    parser.add_argument("--peer-python", default=sys.executable)
    options = parser.parse_args()

    def seconds(name: str, python: str = sys.executable, **arguments: float) -> float:
        result = measure.run_function(f"many_responses:{name}", arguments, measure.Limits(), python=python)
        if result["status"] != "ok":
            print(f"{name}: {result['status']} ({result.get('reason')})")
        return result.get("seconds", np.nan)

    peer = seconds("peer_loop", options.peer_python, count=PEER_RESPONSES) / PEER_RESPONSES
    print(text.header(["Run", "Time for each response", "glmm / this"]))
    print(
        text.row([f"glmm in a loop over {PEER_RESPONSES} responses, without tests", text.duration(peer), ""])
    )
    for label, missing in [("", 0.0), (", each missing its own 5% of rows", 0.05)]:
        each = seconds("batch", count=options.responses, missing=missing) / options.responses
        print(
            text.row(
                [f"`fit_many` of {options.responses:,}{label}", text.duration(each), text.times(peer / each)]
            )
        )
    gain = seconds("python_threads", workers=1) / seconds("python_threads", workers=2)
    print(f"\nSingle-threaded fits of 100,000 rows: two Python threads do {gain:.2f} times the work of one.")


if __name__ == "__main__":
    main()
