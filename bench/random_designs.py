"""Random small designs: lmmcore beside lme4's best of several optimisers, both held to a dense judge."""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict

import numpy as np

import lmmcore as lmm
import markdown_text
import random_lme4
from random_cases import LAYOUTS, Case, draw
from random_judge import Judge

MARGIN = 1e-4
Findings = dict[str, bool]


def roots_of(fit: lmm.Fit, case: Case) -> dict[str, np.ndarray]:
    """From the correlations, so that rounding does not depend on the units."""
    roots = {}
    for grouping in case.groupings:
        covariance = fit.cov_re[grouping.name].to_numpy() / fit.sigma**2
        sds = np.sqrt(covariance.diagonal())
        units = np.where(sds > 0, sds, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
        values[values < 1e-15] = 0
        roots[grouping.name] = sds[:, None] * vectors * np.sqrt(values)
    return roots


def random_start(rng: np.random.Generator, case: Case, judge: Judge) -> dict[str, np.ndarray]:
    """Covariances of any rank, with standard deviations from 0.1 to 100 on orthonormal columns."""
    start = {}
    for grouping, whitening in zip(case.groupings, judge.whitening, strict=True):
        sds = 10 ** rng.uniform(-1, 2, grouping.size) * (rng.random(grouping.size) < 0.7)
        axes = rng.standard_normal(whitening.shape) if grouping.is_correlated else np.eye(grouping.size)
        root = np.linalg.solve(whitening, axes * sds)
        start[grouping.name] = root @ root.T
    return start


def against_lme4(criterion: float, lme4: random_lme4.Answer) -> Findings:
    is_short = lme4.excess > MARGIN and lme4.ending != "cut"
    return {
        "Above lme4's best": criterion > lme4.best + MARGIN,
        "Below lme4's best": criterion < lme4.best - MARGIN,
        "lme4's criterion differs from the judge's": abs(lme4.error) > MARGIN,
        "Default lme4: failed or cut short": lme4.ending == "cut",
        "Default lme4: above lme4's best": is_short,
        "Default lme4: that, without a warning": is_short and lme4.ending == "silent",
        "Default lme4: that, by over 0.01": lme4.excess > 0.01 and lme4.ending == "silent",
    }


def examine(case: Case, lme4: random_lme4.Answer | None, num_starts: int) -> Findings:
    weights = "w" if (case.table["w"] != 1).any() else None
    model = lmm.Model(case.formula, case.table, weights=weights)
    fit, judge = model.fit(method=case.method), Judge(case)
    roots = roots_of(fit, case)
    findings = {
        "Designs": True,
        "Singular": fit.singular,
        "Several optima met": len(fit.diagnostics.optima) > 1,
        "Not converged": not fit.converged,
        "Criterion differs from the judge's": abs(judge.criterion(roots) - fit.criterion) > MARGIN / 100,
        "False claim of convergence": fit.converged and judge.descend(roots) < fit.criterion - MARGIN,
    }
    if num_starts:
        rng = np.random.default_rng(0)
        controls = [lmm.Control(start=random_start(rng, case, judge)) for _ in range(num_starts)]
        best = min(model.fit(method=case.method, control=control).criterion for control in controls)
        findings[f"Above the best of {num_starts} random starts"] = fit.criterion > best + MARGIN
    return findings | (against_lme4(fit.criterion, lme4) if lme4 else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--starts", type=int, default=0, help="also refit from this many random starts")
    parser.add_argument(
        "--without-lme4", action="store_true", help="R is slow on designs that are not cached"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", lmm.LmmWarning)
    seeds = range(options.first_seed, options.first_seed + options.designs)
    cases = [draw(seed) for seed in seeds]
    peers = [None] * len(cases) if options.without_lme4 else random_lme4.answers_to(cases)

    found: dict[str, list[int]] = defaultdict(list)
    for seed, case, lme4 in zip(seeds, cases, peers, strict=True):
        for finding, holds in examine(case, lme4, options.starts).items():
            found[finding] += [seed] * bool(holds)
    layout_of = {seed: case.layout for seed, case in zip(seeds, cases, strict=True)}
    rows = []
    for finding, own in found.items():
        counts = [sum(layout_of[seed] == layout for seed in own) for layout in LAYOUTS]
        rows.append([finding, *counts, len(own), " ".join(map(str, own)) if len(own) <= 20 else ""])
    print(f"Seeds {seeds[0]} to {seeds[-1]}. Above and below mean by more than {MARGIN:g}.\n")
    print(markdown_text.table(["", *LAYOUTS, "all", "seeds"], rows))


if __name__ == "__main__":
    main()
