"""Coverage of the simultaneous 95% sets, and the size of Tukey's test, for Kramlinger's Table 1.

Each design has an intercept, one uniform covariate, and clusters of which 80% have the first size. The
effects are drawn, and then held while the residuals are drawn again and again.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np

import lmmcore as lmm
from markdown_text import header, row

# (clusters, two sizes, variances of effect and residual): marginal and conditional coverage with REML, first
# from a dense evaluation of the same formulas (4 to 20 draws x 2,000 samples) and then as printed.
DESIGNS = {
    (10, 5, 5, 8, 2): (0.918, 0.909, 0.92, 0.88),
    (100, 5, 5, 8, 2): (0.931, 0.928, 0.93, 0.93),
    (10, 10, 10, 8, 2): (None, None, 0.93, 0.93),
    (100, 10, 10, 8, 2): (None, None, 0.93, 0.94),
    (10, 5, 10, 8, 2): (0.922, 0.914, 0.92, 0.90),
    (10, 10, 100, 8, 2): (0.944, 0.941, 0.95, 0.95),
    (10, 5, 5, 4, 4): (0.923, 0.870, 0.92, 0.96),
    (100, 5, 5, 4, 4): (0.933, 0.925, 0.93, 0.94),
    (10, 10, 10, 4, 4): (None, None, 0.94, 0.96),
    (100, 10, 10, 4, 4): (None, None, 0.94, 0.95),
    (10, 5, 10, 4, 4): (0.929, 0.884, 0.94, 0.97),
    (10, 10, 100, 4, 4): (0.939, 0.905, 0.96, 0.97),
    (10, 5, 5, 2, 8): (0.952, 0.722, 0.96, 0.82),
    (100, 5, 5, 2, 8): (0.881, 0.814, 0.88, 0.88),
    (10, 10, 10, 2, 8): (None, None, 0.93, 0.97),
    (100, 10, 10, 2, 8): (None, None, 0.92, 0.94),
    (10, 5, 10, 2, 8): (0.916, 0.728, 0.97, 0.92),
    (10, 10, 100, 2, 8): (0.861, 0.813, 0.97, 0.99),
}
# Rejection rates of a true hypothesis, in the same order.
TUKEY = {(10, 5, 5, 8, 2): (0.065, 0.070), (10, 5, 5, 4, 4): (0.056, 0.052), (10, 5, 5, 2, 8): (0.044, 0.035)}


def covers(fit: lmm.Fit, mu: np.ndarray) -> list[bool]:
    found = lmm.small_area.eblup(fit)
    return [found.contains(mu), not fit.singular and found.contains(mu, law="conditional")]


def rejects(fit: lmm.Fit, mu: np.ndarray) -> list[bool]:
    return [not fit.singular and lmm.small_area.eblup(fit).tukey(range(len(mu) // 2)).p.min() < 0.05]


def study(design: tuple[int, ...], options: argparse.Namespace, *, equal_half: bool = False) -> list[str]:
    """Each rate with its standard error, which comes from the spread among the draws of the effects."""
    count, first, second, between, within = design
    rng = np.random.default_rng([options.seed, *design])
    g = np.repeat(np.arange(count), np.where(np.arange(count) < 0.8 * count, first, second))
    x, beta = rng.uniform(size=len(g)), rng.normal(size=2)
    model = lmm.Model("~ x + (1 | g)", {"x": x, "g": g})
    rates = []
    for _ in range(options.draws):
        v = rng.normal(0, between**0.5, count)
        if equal_half:
            v[: count // 2], beta[1] = v[0], 0
        mean = beta[0] + beta[1] * x + v[g]
        mu = np.bincount(g, mean) / np.bincount(g)
        responses = rng.normal(mean, within**0.5, (options.samples, len(g)))
        fits = (model.fit(y=y, method=options.method) for y in responses)
        rates.append(np.mean([(rejects if equal_half else covers)(fit, mu) for fit in fits], axis=0))
    errors = np.std(rates, axis=0, ddof=1) / options.draws**0.5
    return [f"{rate:.3f} ± {error:.3f}" for rate, error in zip(np.mean(rates, axis=0), errors, strict=True)]


def describe(design: tuple[int, ...]) -> list[object]:
    count, first, second, between, within = design
    return [f"{between}, {within}", count, first if first == second else f"{first}, {second}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300, help="of the effects")
    parser.add_argument("--samples", type=int, default=5, help="for each draw")
    parser.add_argument(
        "--method", default="reml", help="or henderson3; the other columns stay those of REML"
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lmm.SingularFitWarning)

    names = ["Variances", "Clusters", "Rows"]
    print(header([*names, "Marginal", "dense", "paper", "Conditional", "dense", "paper"]))
    for design, figures in DESIGNS.items():
        cells = describe(design)
        for measured, dense, printed in zip(study(design, options), figures[:2], figures[2:], strict=True):
            cells += [measured, "" if dense is None else f"{dense:.3f}", f"{printed:.2f}"]
        print(row(cells), flush=True)
    print("\n" + header([*names, "Tukey", "dense", "paper"]))
    for design, figures in TUKEY.items():
        print(
            row([*describe(design), *study(design, options, equal_half=True), *(f"{x:.3f}" for x in figures)])
        )


if __name__ == "__main__":
    main()
