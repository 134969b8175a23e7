"""Correlated residuals against nlme, and how their time and that of the ACE model grow."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import markdown_text as text
import measure

Case = tuple[str, pd.DataFrame, dict[str, Any]]


def _series(rng: np.random.Generator, subjects: int, length: int, rho: float) -> np.ndarray:
    lags = np.abs(np.arange(length)[:, None] - np.arange(length))
    return rng.standard_normal((subjects, length)) @ np.linalg.cholesky(rho**lags).T


def ar1(rng: np.random.Generator, rows: int) -> Case:
    """Ten of twenty occasions for each subject, so that few subjects share a pattern."""
    count = rows // 10
    time = np.sort(rng.random((count, 20)).argsort(axis=1)[:, :10], axis=1)
    y = np.take_along_axis(_series(rng, count, 20, 0.6), time, axis=1)
    y += rng.normal(10, 2, (count, 1)) + rng.normal(0.5, 0.3, (count, 1)) * time
    subject = np.repeat(np.arange(count), 10)
    frame = pd.DataFrame({"y": y.ravel(), "time": time.ravel(), "subject": subject, "arm": subject % 2})
    frame["x"] = rng.standard_normal(rows)
    return "y ~ time * arm + x + (time | subject)", frame, {"residual": "ar1(time | subject)"}


def mmrm(rng: np.random.Generator, rows: int) -> Case:
    """Eight planned visits, with a 4% chance of dropping out at each."""
    count = rows // 8
    subject, visit = np.divmod(np.arange(rows), 8)
    baseline = rng.standard_normal(count)[subject]
    y = (_series(rng, count, 8, 0.7) + rng.standard_normal((count, 1))).ravel() * (1 + visit / 8) + baseline
    frame = pd.DataFrame(
        {"y": y, "visit": visit + 1, "subject": subject, "arm": subject % 2, "baseline": baseline}
    )
    frame = frame[visit < rng.geometric(0.04, count)[subject]]
    return "y ~ factor(visit) * arm + baseline", frame, {"residual": "us(visit | subject)"}


def ace(rng: np.random.Generator, rows: int) -> Case:
    """Families of one to four children. In a third of them the first two are identical twins."""
    import lmmcore as lmm

    family = np.repeat(np.arange(rows), rng.integers(1, 5, rows))[:rows]
    person = np.arange(rows)
    first = np.searchsorted(family, family)
    is_twin = (family % 3 == 0) & (person - first < 2)
    y = rng.standard_normal(rows)[np.where(is_twin, first, person)] + 1.3 * rng.standard_normal(rows)[family]
    frame = pd.DataFrame({"y": y + rng.standard_normal(rows), "person": person, "family": family})
    frame = frame.assign(mother=-1 - family, father=rows + family, pair=np.where(is_twin, family, np.nan))
    frame["age"] = rng.uniform(20, 40, rows)
    K = lmm.kinship(frame, person="person", mother="mother", father="father", twins="pair")
    return "y ~ age + (1 | person) + (1 | family)", frame, {"known": {"person": K}}


CASES = {"ar1": ar1, "mmrm": mmrm, "ace": ace}


def fit(name: str, rows: int) -> None:
    import lmmcore as lmm

    formula, frame, options = CASES[name](np.random.default_rng(0), 2000)
    lmm.fit(formula, frame, **options)
    formula, frame, options = CASES[name](np.random.default_rng(0), rows)
    measure.repeat(
        lambda data: lmm.fit(formula, data, **options),
        frame.copy,
        lambda found: {"criterion": found.criterion},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", action="store_true", help="leave nlme out; it takes minutes")
    options = parser.parse_args()
    limits = measure.Limits(seconds=600, budget=1.5)

    def ours(name: str, rows: int) -> measure.Result:
        return measure.run_function("structured:fit", {"name": name, "rows": rows}, limits)

    print(text.header(["Model", "100,000 rows", "1,000,000 rows", "Growth"]))
    for name in CASES:
        small, large = (ours(name, rows).get("seconds", np.nan) for rows in (10**5, 10**6))
        print(
            text.row([name, text.duration(small), text.duration(large), text.times(large / small)]),
            flush=True,
        )
    if options.no_peer:
        return
    print(
        "\n" + text.header(["Model", "lmmcore", "nlme", "nlme / lmmcore", "nlme's criterion less lmmcore's"])
    )
    for name, rows in [("ar1", 100_000), ("mmrm", 8000)]:
        own = ours(name, rows)
        with tempfile.TemporaryDirectory() as folder:
            CASES[name](np.random.default_rng(0), rows)[1].to_csv(
                path := Path(folder, "data.csv"), index=False
            )
            script = Path(__file__).with_name("fit_nlme.R")
            peer = measure.run_command(["Rscript", str(script), name, str(path)], limits)
        against = ["", ""]
        if own["status"] == peer["status"] == "ok":
            against = [
                text.times(peer["seconds"] / own["seconds"]),
                f"{peer['criterion'] - own['criterion']:.4f}",
            ]
        print(text.row([name, text.outcome(own), text.outcome(peer), *against]), flush=True)


if __name__ == "__main__":
    main()
