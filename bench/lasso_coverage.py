"""Coverage of the Lasso's 95% set in Kramlinger's design.

It has 20 clusters of 20 rows, both standard deviations 4, two covariates of variance 4, and penalties of 10.
"""

from __future__ import annotations

import argparse

import numpy as np
from scipy.stats import chi2

import lmmcore as lmm
from markdown_text import header, row

# This set and the central one, from a dense evaluation of 10,000 samples on another draw of the covariates.
COEFFICIENTS = {
    (-2, 2): (0.948, 0.731),
    (2, 2): (0.961, 0.779),
    (-2, -2): (0.964, 0.770),
    (0, 2): (0.991, 0.915),
    (0, 0): (1.000, 0.999),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    X, g = rng.normal(0, 2, (400, 2)), np.repeat(np.arange(20), 20)
    model = lmm.Model("~ 0 + a + b + (1 | g)", {"a": X[:, 0], "b": X[:, 1], "g": g})
    noise = rng.normal(0, 4, (options.samples, 20))[:, g] + rng.normal(0, 4, (options.samples, 400))
    central = chi2.ppf(0.95, 2)

    print(header(["Coefficients", "`contains`", "dense", "Central set around the Lasso", "dense"]))
    for beta, figures in COEFFICIENTS.items():
        hits = []
        for y in X @ beta + noise:
            fit = model.fit(y=y)
            found = lmm.lasso(fit, 10)
            error = found.coef.to_numpy() - beta
            hits.append(
                [found.contains(beta), error @ np.linalg.solve(fit.vcov.to_numpy(), error) <= central]
            )
        cells = [f"{beta[0]}, {beta[1]}"]
        for rate, dense in zip(np.mean(hits, axis=0), figures, strict=True):
            cells += [f"{rate:.3f} ± {(rate * (1 - rate) / options.samples) ** 0.5:.3f}", f"{dense:.3f}"]
        print(row(cells), flush=True)
    vcov = fit.vcov.to_numpy()
    print(f"\nThe least-squares estimates have correlation {vcov[0, 1] / fit.se.prod():.3f}.")


if __name__ == "__main__":
    main()
