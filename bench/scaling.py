"""Measure how lmmcore's time and memory change with the problem, and print the ratios as Markdown."""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import markdown_text as text
import measure
from measure import Result
from scaling_cases import FACTOR_LEVELS

Rows = Iterator[list[str]]

_IMPORT_REPEATS = 15
_IMPORT_PROGRAM = """
from time import perf_counter
start = perf_counter()
import numpy
middle = perf_counter()
import lmmcore.core
print(middle - start, perf_counter() - middle)
"""


class Runner:
    """Measures each case once, so that all the ratios of a run share their baselines."""

    def __init__(self, limits: measure.Limits, scale: float) -> None:
        self.limits, self.scale = limits, scale
        self._results: dict[str, Result] = {}

    def case(self, function: str, kernel: str | None = None, **arguments: Any) -> Result:
        key = json.dumps([function, kernel, arguments], sort_keys=True)
        if key not in self._results:
            environment = {"LMMCORE_KERNEL": kernel} if kernel else None
            self._results[key] = measure.run_function(
                f"scaling_cases:{function}", arguments, self.limits, environment=environment
            )
        return self._results[key]

    def fit(self, name: str, growth: float = 1, **variant: Any) -> Result:
        return self.case("fit", name=name, scale=self.scale * growth, **variant)


def _time(result: Result) -> str:
    return text.outcome(result) + (f" (n = {result['repeats']})" if result["status"] == "ok" else "")


def _time_row(label: str, result: Result, baseline: Result, goal: str = "") -> list[str]:
    finished = result["status"] == baseline["status"] == "ok"
    ratio = text.times(result["seconds"] / baseline["seconds"]) if finished else ""
    return [label, _time(result), _time(baseline), ratio, goal]


def _memory_row(label: str, result: Result, goal: str, dense: bool = False) -> list[str]:
    if result["status"] != "ok":
        return [label, text.outcome(result), "", "", goal]
    added = result["added_bytes"]
    size = 8 * result["rows"] * len(result["coef"]) if dense else result["input_bytes"]
    ratio = "" if added is None else text.times(added / size)
    return [label, text.megabytes(added), text.megabytes(size), ratio, goal]


def growth(runner: Runner) -> Rows:
    for name in ("long_1m", "nested_500k"):
        label = f"{name}: ten times the clusters, against the original"
        yield _time_row(label, runner.fit(name, growth=10), runner.fit(name), "at most 12x")


def memory(runner: Runner) -> Rows:
    for name, goal in [("long_1m", "under 2x"), ("ratings_1m", "under 600 MB")]:
        yield _memory_row(f"{name}: added peak memory, against the input columns", runner.fit(name), goal)


def row_order(runner: Runner) -> Rows:
    text_fit = runner.fit("long_1m_text")
    yield _time_row("long_1m_text, against long_1m", text_fit, runner.fit("long_1m"), "at most 2.2x")
    variants = {
        "shuffled rows": {"shuffled": True},
        "string labels": {"labels": "string"},
        "shuffled rows and string labels": {"shuffled": True, "labels": "string"},
        "shuffled rows and labels of dtype object": {"shuffled": True, "labels": "object"},
    }
    for name in ("long_1m", "nested_500k"):
        for about, variant in variants.items():
            label = f"{name}: {about}, against sorted integers"
            yield _time_row(label, runner.fit(name, **variant), runner.fit(name), "at most 3x")


def fixed_factor(runner: Runner) -> Rows:
    for by in ("subject", "row"):
        result = runner.fit("long_1m", factor_by=by)
        label = f"long_1m with {FACTOR_LEVELS} fixed levels, drawn by {by}"
        yield _time_row(f"{label}: time, against none", result, runner.fit("long_1m"))
        yield _memory_row(f"{label}: added peak memory, against dense n x p", result, "under 1x", dense=True)


def threads(runner: Runner) -> Rows:
    one, two = (runner.fit("long_1m", threads=count) for count in (1, 2))
    yield _time_row("long_1m: one thread, against two", one, two, "at least 1.5x")


def kernels(runner: Runner) -> Rows:
    for name in ("long_1m", "nested_500k"):
        portable = runner.fit(name, kernel="portable")
        for kernel in ("avx2", "avx512"):
            label = f"{name}: portable kernels, against {kernel}"
            yield _time_row(label, portable, runner.fit(name, kernel=kernel), "over 1x")


def import_time(runner: Runner) -> Rows:
    command = [sys.executable, "-c", _IMPORT_PROGRAM]
    runs = [
        subprocess.check_output(command, timeout=runner.limits.seconds).split()
        for _ in range(_IMPORT_REPEATS)
    ]
    numpy, added = (
        {"status": "ok", "seconds": statistics.median(map(float, seconds)), "repeats": len(seconds)}
        for seconds in zip(*runs, strict=True)
    )
    yield _time_row("`import lmmcore.core` after NumPy, against NumPy's import", added, numpy, "under 50 ms")


def floors(runner: Runner) -> Rows:
    read = runner.case("read_columns", name="long_1m", scale=runner.scale)
    yield _time_row("long_1m: the fit, against one read of its columns", runner.fit("long_1m"), read)
    for name in ("InstEval", "ratings_1m"):
        fit = runner.fit(name)
        if fit["status"] != "ok":
            yield [f"{name}: the fit", text.outcome(fit), "", "", ""]
            continue
        order = sum(fit["effects"]) - max(fit["effects"]) + len(fit["coef"])
        floor = runner.case("factor_and_invert", order=order)
        if floor["status"] == "ok":
            floor = {**floor, "seconds": floor["seconds"] * fit["evaluations"]}
        label = f"{name}: the fit, against {fit['evaluations']} x (dpotrf + dpotri) of order {order:,}"
        yield _time_row(label, fit, floor)


SECTIONS = {
    section.__name__: section
    for section in (growth, memory, row_order, fixed_factor, threads, kernels, import_time, floors)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)} (all)")
    measure.Limits.add_options(parser)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the simulated sizes (1)")
    parser.set_defaults(budget=2.0)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    runner = Runner(measure.Limits.from_options(options), options.scale)
    print(text.header(["Measurement", "Measured", "Against", "Ratio", "Goal"]))
    for name in options.sections or SECTIONS:
        for row in SECTIONS[name](runner):
            print(text.row(row), flush=True)
    print(f"\n{text.machine(measure.describe_machine())}. Times are medians of n repeats.")
    if options.scale != 1:
        print(f"Simulated workloads at scale {options.scale:g}; the goals are for scale 1.")


if __name__ == "__main__":
    main()
