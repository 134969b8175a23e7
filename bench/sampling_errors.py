"""Whether the iterative solver's Monte Carlo errors are calibrated: many seeds, against the exact fit.

An actual error is the root mean square over the seeds, and so is a reported one. That of the estimates is the
largest over the covariance parameters, in standard errors.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np

import lmmcore as lmm
import markdown_text as text
import workloads

SLOPES = "I(y + x * sin(user) / 3 + x * cos(item) / 3) ~ x + (x | user) + (x | item)"
# A workload, its scale, and another formula.
CASES = {
    "ratings": ("ratings_1m", 0.1, None),
    "ratings with slopes": ("ratings_1m", 0.05, SLOPES),
    "wages": ("wages_2m", 0.02, None),
    "InstEval": ("InstEval", 1, None),
}


def root_mean_square(values: object) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=0))


def study(case: str, seeds: int, scale: float) -> list[object]:
    name, own_scale, other = CASES[case]
    formula, frame = workloads.make(name, own_scale * scale)
    model = lmm.Model(other or formula, frame)
    exact = model.fit(control=lmm.Control(solver="direct"))
    fits = [model.fit(control=lmm.Control(solver="iterative", seed=seed)) for seed in range(seeds)]
    assert all(fit.converged for fit in fits)

    off = np.array([fit.criterion - exact.criterion for fit in fits])
    said = np.array([fit.diagnostics.criterion_error for fit in fits])
    table = exact.variance_table()
    moved = np.array([(fit.variance_table().estimate - table.estimate) / table.se for fit in fits])
    moved = moved[:, np.isfinite(moved).all(axis=0)]
    promised = [fit.diagnostics.estimate_error for fit in fits]
    return [
        case,
        f"{len(frame):,}",
        round(np.median([fit.diagnostics.probes for fit in fits])),
        f"{root_mean_square(said):.2g}",
        f"{root_mean_square(off):.2g}",
        f"{np.mean(np.abs(off) <= 2 * said):.0%}",
        f"{root_mean_square(promised):.2g}",
        f"{root_mean_square(moved).max():.2g}",
        f"{np.abs(moved).max():.2g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="fits of each table (100)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the simulated sizes (1)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lmm.SingularFitWarning)
    columns = ["Table", "Rows", "Probes", "Criterion: reported", "actual", "within 2 reported"]
    print(text.header([*columns, "Estimates: reported", "actual", "worst"]))
    for case in CASES:
        try:
            print(text.row(study(case, options.seeds, options.scale)), flush=True)
        except workloads.MissingDataError as error:
            print(text.row([case, f"data absent ({error})"]))


if __name__ == "__main__":
    main()
