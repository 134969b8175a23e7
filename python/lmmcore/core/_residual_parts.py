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

# Of a central difference, in the chart's coordinates, which are relative.
_STEP = 1e-6


def residual_parts(solution: Solution, thetas: Floats | None = None) -> list[Floats]:
    """C and the strata's variances, whose product is R, for each row of the core's parameters.

    Without `thetas`, for the estimate. There are none without `residual=`.
    """
    compiled = solution._compiled
    if compiled.residual is None:
        return []
    if thetas is None:
        thetas = compiled.model.residual_parameters(solution._point)[None]
    within, variances = zip(*map(compiled.model.describe_residual, thetas), strict=True)
    is_one_number = compiled.residual.structure in ("ar1", "cs")
    return [np.where(np.eye(2), 1.0, within) if is_one_number else np.array(within), np.array(variances)]


def residual_matrices(solution: Solution, thetas: Floats | None = None) -> list[Floats]:
    """The same as covariances over sigma^2: of the visits in the first stratum, and of the strata at the
    first visit. Correlations alone stay as they are.
    """
    residual = solution._compiled.residual
    if residual is None:
        return []
    within, variances = residual_parts(solution, thetas)
    if residual.structure == "us":
        within, variances = within * variances[:, :1, None], variances * within[:, :1, 0]
    return [within, _as_diagonals(variances)]


def residual_jacobians(solution: Solution) -> list[Floats]:
    """The derivatives of `residual_matrices` in the parameters of the solution's `Variability`."""
    if solution._compiled.residual is None:
        return []
    up, down = (residual_matrices(solution, thetas) for thetas in _steps(solution))
    return [_slopes(up[0], down[0]), _as_diagonals(_slopes(up[1][:, 0], down[1][:, 0]))]


def _as_diagonals(variances: Floats) -> Floats:
    """Only the diagonal is read, so the rows need no memory of their own."""
    return np.broadcast_to(variances[:, None, :], (*variances.shape, variances.shape[1]))


def _steps(solution: Solution) -> tuple[Floats, Floats]:
    """The core's parameters a step up and a step down along each parameter of the `Variability`."""
    theta = solution._compiled.model.residual_parameters(solution._point)
    moves = _STEP * solution._variability.residual_jacobian()
    return theta + moves, theta - moves


def _slopes(up: Floats, down: Floats) -> Floats:
    # A step across a bound may have no value. A parameter on its bound has no variance either.
    return np.asarray(np.nan_to_num((up - down) / (2 * _STEP)))


def residual_rank(solution: Solution) -> int:
    """That of the covariance between the visits, for "us"."""
    residual = solution._compiled.residual
    assert residual is not None
    return int(np.count_nonzero(solution._point[-1 - (residual.num_strata > 1)][0]))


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
    return _of_rows(_variance_tables(solution, None)[0], places)


def row_residual_slopes(solution: Solution, places: Places) -> Callable[[Floats], Floats]:
    """Their slope along a change in the chart."""
    slopes = _slopes(*(_variance_tables(solution, thetas) for thetas in _steps(solution)))[1:]
    return lambda change: _of_rows(np.tensordot(change, slopes, 1), places)


def _variance_tables(solution: Solution, thetas: Floats | None) -> Floats:
    """Visits x strata, for each row of the core's parameters."""
    within, variances = residual_parts(solution, thetas)
    return np.asarray(np.diagonal(within, axis1=1, axis2=2)[:, :, None] * variances[:, None, :])


def _of_rows(table: Floats, places: Places) -> Floats:
    return np.asarray(table[tuple(0 if at is None else at.astype(np.intp) for at in places)])
