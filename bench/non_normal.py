"""3S against ML and REML when the effects and the errors are not normal.

The sizes, the fixed effects and the variances are those of Ndong Nguéma et al., section 6.1: 200 rows in 10
clusters, four fixed and three random slopes, no intercept. The covariates are drawn once.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

import numpy as np

import markdown_text
from lmmcore.core import Design, Term

METHODS = ("3s", "ml", "reml")
ROWS, CLUSTERS, VARIANCE = 200, 10, 2.25
COEF = np.array([-1.5, 0.7, 0, 2.3])
COVARIANCE = np.array([[32.78, 28.55, -9.73], [28.55, 44.50, -3.92], [-9.73, -3.92, 27.44]])
# Each has mean 0 and variance 1.
SHAPES: dict[str, Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "bimodal": lambda rng, size: 0.96 * rng.choice([-1, 1], size) + 0.28 * rng.standard_normal(size),
    "two-point": lambda rng, size: rng.choice([-0.5, 2], size, p=[0.8, 0.2]),
    "exponential": lambda rng, size: rng.standard_exponential(size) - 1,
}


def percent(values: np.ndarray, root: bool = False) -> str:
    """The mean, or its square root, with its Monte Carlo standard error."""
    mean, error = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
    if root:
        mean, error = np.sqrt(mean), error / (2 * np.sqrt(mean))
    return f"{100 * mean:.1f} ({100 * error:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    count, rng = parser.parse_args().replicates, np.random.default_rng(1)
    groups = rng.integers(CLUSTERS, size=ROWS)
    X = rng.integers(-4, 5, (CLUSTERS, 4))[groups] + rng.standard_normal((ROWS, 4))
    Z = rng.integers(-3, 4, (CLUSTERS, 3))[groups] + np.sqrt(0.7) * rng.standard_normal((ROWS, 3))
    design, upper = Design(X, [Term(groups, Z)]), np.triu(np.ones((3, 3), bool))
    rows = []
    for shape, draw in SHAPES.items():
        effects = draw(rng, (count, CLUSTERS, 3)) @ np.linalg.cholesky(COVARIANCE).T
        Y = X @ COEF + (Z * effects[:, groups]).sum(axis=2) + np.sqrt(VARIANCE) * draw(rng, (count, ROWS))
        for method in METHODS:
            fits = design.fit_many(Y.T, method=method)
            residual = fits.sigma**2 / VARIANCE - 1
            of_coef = ((fits.coef - COEF) ** 2).sum(axis=1) / (COEF**2).sum()
            of_cov = ((fits.cov_re[0] - COVARIANCE)[:, upper] ** 2).sum(axis=1) / (
                COVARIANCE[upper] ** 2
            ).sum()
            errors = [percent(squares, root=True) for squares in (residual**2, of_cov, of_coef)]
            rows.append([shape, method.upper(), percent(residual), *errors, (~fits.converged).sum()])
    print(f"Relative errors in percent over {count:,} responses (Monte Carlo standard error).\n")
    names = [
        "Effects and errors",
        "Method",
        "Bias of σ²",
        "RMSE of σ²",
        "RMSE of D",
        "RMSE of β",
        "Not converged",
    ]
    print(markdown_text.table(names, rows))


if __name__ == "__main__":
    main()
