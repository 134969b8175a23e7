"""The parts of the residuals' covariance at the compiled core's parameters, and each row's variance."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._common.sharing import data_of
from ..._common.types import AnyArray, Codes, Floats
from ..._errors import LmmError
from .._compiled import Compiled
from .._input.residual import Residual
from .._input.residual_checks import require_same_form
from .._solution_data import SolutionData

# Of central differences: in the chart's coordinates, which are relative, and in their standard errors.
_STEP, _STEP_IN_ERRORS = 1e-6, 1e-4


class ResidualParts(NamedTuple):
    """Of some fits, which are the first axis. The terms are those of `Residual`."""

    within: Floats  # by arm: C between the visits, or between two rows at distance 1
    # By arm: rho and the range for "ar1" and "sp_exp", the coefficients for "arma", or the correlations.
    values: Floats
    stratum_variances: Floats
    exponents: Floats

    def flat(self) -> Floats:
        """A row for each fit."""
        return np.hstack([part.reshape(len(part), -1) for part in self])

    @staticmethod
    def from_flat(residual: Residual, rows: Floats) -> ResidualParts:
        """The inverse of `flat`."""
        shapes = shapes_of_parts(residual)
        parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return ResidualParts(
            *(each.reshape(len(rows), *own) for each, own in zip(parts, shapes, strict=True))
        )


def shapes_of_parts(residual: Residual) -> list[tuple[int, ...]]:
    """Those of `ResidualParts` for one fit."""
    data = data_of(residual)
    size = data.num_visits or (1 if data.structure in (None, "known") else 2)
    counts = {"ar1": 2, "sp_exp": 2, "cs": 1, "toep": size - 1, "ad": size - 1, "arma": sum(data.order)}
    values = data.num_arms, counts.get(data.structure or "", 0)
    return [(data.num_arms, size, size), values, (data.num_strata,), (data.num_exponents,)]


def residual_parameters(solution: SolutionData) -> Floats:
    """The compiled core's parameters of the residuals, as one row. It is empty without `residual=`."""
    return solution.residual_parameters()[None]


def describe(compiled: Compiled, thetas: Floats) -> ResidualParts:
    """For each row of the core's parameters. One that is not finite gives NaN."""
    assert compiled.residual is not None
    parts = ResidualParts(
        *(np.full((len(thetas), *own), np.nan) for own in shapes_of_parts(compiled.residual))
    )
    for row in np.flatnonzero(np.isfinite(thetas).all(axis=1)):
        for part, found in zip(parts, compiled.describe_residual(thetas[row]), strict=True):
            part[row] = np.reshape(found, part.shape[1:])
    return parts


class ResidualSlopes:
    """Derivatives in the parameters of a solution's `Variability`, of any function of the parts."""

    def __init__(self, solution: SolutionData) -> None:
        theta, moves = residual_parameters(solution), _STEP * solution.variability.residual_jacobian()
        self._size, self._moving = len(moves), np.flatnonzero(moves.any(axis=1))
        self._up, self._down = (describe(solution.compiled, theta + s * moves[self._moving]) for s in (1, -1))

    def of(self, function: Callable[[ResidualParts], Floats]) -> Floats:
        """The function gives a number for each fit."""
        gradient = np.zeros(self._size)
        with np.errstate(all="ignore"):
            gradient[self._moving] = _slopes(function(self._up), function(self._down), _STEP)
        return gradient


def _slopes(up: Floats, down: Floats, step: float) -> Floats:
    # A step across a bound may have no value. A parameter on its bound has no variance either.
    return np.asarray(np.nan_to_num((up - down) / (2 * step), posinf=0, neginf=0))


class Places(NamedTuple):
    """What the variance of some rows depends on. None stands for all that it does not."""

    visits: AnyArray | None = None
    strata: Codes | None = None
    arms: Codes | None = None
    covariates: Sequence[Floats] = ()


def places_of(residual: Residual) -> Places:
    """Of its rows."""
    strata, arms = (None if each is None else each.codes for each in (residual.strata, residual.arms))
    if residual.structure != "us":
        return Places(None, strata, None, residual.covariates)
    return Places(residual.times, strata, arms, residual.covariates)


def read_places(residual: Residual | None, rows: Residual | None, num_rows: int) -> Places | None:
    """Of new rows, from their own `Residual`. None if there is no structure."""
    if rows is not None:
        require_same_form(residual, rows, num_rows)
        return places_of(rows)
    if residual is None:
        return None
    if residual.structure == "us" or residual.covariates or residual.arms or residual.strata:
        raise LmmError("The residual variance differs between rows. Give the rows' own residual=.")
    return Places(None, None)


def row_residuals(solution: SolutionData, places: Places) -> Floats:
    """The residual variance of rows over sigma^2."""
    return _of_rows(solution.compiled, residual_parameters(solution), places)


def row_residual_slopes(solution: SolutionData, places: Places) -> Callable[[Floats], Floats]:
    """Their slope along a change in the chart, of about a standard error."""
    theta, jacobian = residual_parameters(solution), solution.variability.residual_jacobian()[1:]

    def along(change: Floats) -> Floats:
        move = _STEP_IN_ERRORS * change @ jacobian
        up, down = (_of_rows(solution.compiled, theta + sign * move, places) for sign in (1, -1))
        return _slopes(up, down, _STEP_IN_ERRORS)

    return along


def _of_rows(compiled: Compiled, theta: Floats, places: Places) -> Floats:
    return residual_variances(describe(compiled, theta), places)


def residual_variances(parts: ResidualParts, places: Places) -> Floats:
    """Those of rows over sigma^2, in the first fit of the parts."""
    within, _, variances, exponents = (part[0] for part in parts)
    visits, strata, arms = (0 if at is None else at.astype(np.intp) for at in places[:3])
    logarithm = sum(2 * delta * x for delta, x in zip(exponents, places.covariates, strict=True))
    with np.errstate(over="ignore"):
        return np.asarray(within[arms, visits, visits] * variances[strata] * np.exp(logarithm))
