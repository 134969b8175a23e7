"""The residuals' covariance as two small matrices, which then have parameters as a random term does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ._columns import Floats
from ._marginal import Residual
from ._solution import Solution

# Each row's visit and stratum, or None where the variance does not depend on it.
Places = tuple[Any, Any]


def residual_matrices(solution: Solution, thetas: Floats | None = None) -> list[Floats]:
    """The correlation part and the strata's variances over sigma^2, for each row of the core's parameters.

    Without `thetas`, for the estimate. There are none without `residual=`.
    """
    compiled = solution._compiled
    if compiled.residual is None:
        return []
    estimate, vectors = solution._point[-1]
    within, scales = [], []
    for theta in estimate[None] if thetas is None else thetas:
        matrix, sd = compiled.model.describe_residual([*solution._point[:-1], (theta, vectors)])
        is_one_number = compiled.residual.structure in ("ar1", "cs")
        within.append(np.where(np.eye(2), 1.0, matrix) if is_one_number else matrix)
        scales.append(sd**2)
    size = len(scales[0])
    # Only the diagonal of the second is read, so its rows need no memory of their own.
    return [np.array(within), np.broadcast_to(np.array(scales)[:, None, :], (len(scales), size, size))]


def residual_jacobians(solution: Solution) -> list[Floats]:
    """Their derivatives in the parameters of the solution's `Variability`, by central differences."""
    if solution._compiled.residual is None:
        return []
    theta, moves = solution._point[-1][0], 1e-6 * solution._variability.residual_jacobian()
    up, down = (residual_matrices(solution, theta + sign * moves) for sign in (1, -1))
    # A step across a bound may have no value. A parameter on its bound has no variance either.
    within, scales = (
        np.nan_to_num((up[0] - down[0]) / 2e-6),
        np.nan_to_num((up[1][:, :1] - down[1][:, :1]) / 2e-6),
    )
    return [within, np.broadcast_to(scales, up[1].shape)]


def fitted_places(residual: Residual) -> Places:
    """Of the fitted rows."""
    return residual.times if residual.structure == "us" else None, residual.strata


def step_correlation(solution: Solution) -> float:
    """For "ar1", at the unit of `Residual.distances`. That at distance 1 may underflow."""
    return float(1 - solution._point[-1][0][0])


def residual_sd(solution: Solution) -> Any:
    """At weight 1: a number, or one for each fitted row if `residual=` lets it vary."""
    residual = solution._compiled.residual
    if residual is None:
        return solution.sigma
    return solution.sigma * np.sqrt(row_residuals(solution, fitted_places(residual)))


def row_residuals(solution: Solution, places: Places) -> Floats:
    """The residual variance of rows over sigma^2."""
    within, scales = _diagonals(residual_matrices(solution), np.ones(1), places)
    return np.asarray(within * scales)


def row_residual_slopes(solution: Solution, places: Places) -> Callable[[Floats], Floats]:
    """Their slope along a change in the chart."""
    within, scales = _diagonals(residual_matrices(solution), np.ones(1), places)
    jacobians = residual_jacobians(solution)

    def slope(change: Floats) -> Floats:
        of_within, of_scales = _diagonals(jacobians, np.append(0.0, change), places)
        return np.asarray(of_within * scales + within * of_scales)

    return slope


def _diagonals(matrices: list[Floats], weights: Floats, places: Places) -> list[Any]:
    values = [weights @ np.diagonal(each, axis1=1, axis2=2) for each in matrices]
    return [
        each[0 if at is None else at.astype(np.intp)] if len(each) else weights[0]
        for each, at in zip(values, places, strict=True)
    ]
