"""Residual variances that depend on the fitted values: nlme's fixed point.

Each round is an ordinary fit, whose covariates come from the fitted values of the one before. The result
maximises the likelihood given its own fitted values, which is not the joint maximum.
"""

from __future__ import annotations

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._common.sharing import data_of
from .._common.types import Floats, frozen
from .._errors import LmmError
from ._compiled import Compiled
from ._fitting import Request, fit_response
from ._inference.residual_parts import describe, residual_parameters
from ._input.residual import ResidualData, unchecked_residual
from ._solution_data import SolutionData
from ._warm_start import whole_start

_MOST_ROUNDS = 100
# So many rounds without a new least gap are a cycle.
_MOST_IDLE_ROUNDS = 15
# The bounds of the share of a round's change that is taken.
_LEAST_RELAXATION, _MOST_RELAXATION = 0.05, 1.5
# A gap within this many tolerances that no longer falls is the error of the rounds' own searches.
_NOISE = 1e3
# Fitted values whose range is less than this share of their size are one number.
_CONSTANT = 1e-10


class FixedPoint(NamedTuple):
    """The last round, whose design has the covariates of the fitted values, and the request that gave it."""

    solution: SolutionData
    request: Request


def find_fixed_point(compiled: Compiled, y: Floats, request: Request, name: str = "y") -> FixedPoint:
    """The gap is the sum of the squared changes that one more round would make to the rows' log sd."""
    assert compiled.residual is not None
    data, began, tolerance = data_of(compiled.residual), perf_counter(), request.control.tolerance
    solution = fit_response(compiled, y, request, name)
    offset = 0.0 if data.offset is None else data.offset
    means, evaluations = solution.fitted + offset, solution.search.evaluations
    first = len(data.covariates) - data.num_indicators
    gaps, relaxation = [math.inf], 1.0
    stop: str | None = "no_fixed_point"
    change: Floats | None = None
    for _ in range(max(1, min(request.control.max_iterations, _MOST_ROUNDS))):
        if change is not None:
            request = request._replace(start=whole_start(solution))
        held = _covariates(data, means)
        covariates = (*data.covariates[:first], *held, *data.covariates[first:])
        residual = unchecked_residual(
            data._replace(num_rows=len(y), covariates=covariates, fitted=(), offset=None)
        )
        try:
            solution = fit_response(compiled.with_residual(residual), y, request, name)
        except LmmError as error:
            if "covariate" not in str(error):
                raise
            raise LmmError(
                f"{error} The fitted values move with the response, so shift or rescale that."
            ) from None
        evaluations += solution.search.evaluations
        if not solution.search.converged:
            stop = None
            break
        found = solution.fitted + offset
        exponents = describe(solution.compiled, residual_parameters(solution)).exponents[0, first:]
        moves = sum(
            d * (new - old) for d, new, old in zip(exponents, _covariates(data, found), held, strict=False)
        )
        gaps.append(gap := float(np.sum(np.square(moves))))
        if gap < tolerance or gaps[-2] <= gap < _NOISE * tolerance:
            stop = None if gap < tolerance else "rounding_floor"
            break
        if len(gaps) - np.argmin(gaps) > _MOST_IDLE_ROUNDS:
            break
        last, change = change, found - means
        if last is not None:
            relaxation = _relaxed(relaxation, last, change)
        means = means + relaxation * change
    solution.search.end_rounds(stop, gaps[-1], evaluations, perf_counter() - began)
    solution.origin = compiled
    return FixedPoint(solution, request)


def _covariates(data: ResidualData, means: Floats) -> list[Floats]:
    sizes = np.abs(means)
    if "power" in data.fitted and not sizes.all():
        raise LmmError(
            f"The fitted value of row {sizes.argmin()} (counting from 0) is 0, so a power of it gives no "
            "variance. Use varExp(fitted), or a covariate."
        )
    if np.ptp(sizes if "power" in data.fitted else means) <= _CONSTANT * sizes.max():
        raise LmmError(
            "The fitted values all have one size, so the residual variance cannot depend on them. Add a "
            "predictor, or leave that variance function out."
        )
    return [frozen(np.log(sizes) if kind == "power" else means.copy()) for kind in data.fitted]


def _relaxed(relaxation: float, last: Floats, change: Floats) -> float:
    """Aitken's rule, which damps rounds that overshoot and hastens those that creep."""
    scale = np.abs(last).max()
    before, difference = last / scale, (change - last) / scale
    wanted = -relaxation * float(before @ difference) / max(float(difference @ difference), 1e-300)
    return min(max(wanted, _LEAST_RELAXATION), _MOST_RELAXATION) if wanted > 0 else 1.0
