"""Shares of the variance: R squared and intraclass correlations (Nakagawa and Schielzeth; Johnson)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._problem import Problem
from ..core import Solution
from ..core._residual_parts import residual_sd


def r_squared(problem: Problem, solution: Solution) -> pd.Series:
    """`Fit.r_squared`."""
    fixed = float(np.var(solution._fixed_part(), ddof=min(1, solution.nobs - 1)))
    random = sum(_random_variances(problem, solution).values())
    total = fixed + random + _residual_variance(problem, solution)
    return pd.Series({"marginal": fixed / total, "conditional": (fixed + random) / total})


def icc(problem: Problem, solution: Solution) -> pd.Series:
    """`Fit.icc`."""
    variances = pd.Series(_random_variances(problem, solution), dtype=np.float64)
    return variances / (variances.sum() + _residual_variance(problem, solution))


def _random_variances(problem: Problem, solution: Solution) -> dict[str, float]:
    """By grouping, the mean over the rows of z' cov z."""
    problem.require_rows("A share of the variance")
    variances = dict.fromkeys(problem.bound.spec.groups, 0.0)
    for term, root in zip(problem.bound.terms, solution._roots, strict=True):
        for direction in solution.sigma * root.T:
            variances[term.name] += float(np.mean(term._Z.times(direction) ** 2 * term._level_variances()))
    return variances


def _residual_variance(problem: Problem, solution: Solution) -> float:
    weights = problem.bound.weights
    return float(np.mean(residual_sd(solution) ** 2 / (1.0 if weights is None else weights)))
