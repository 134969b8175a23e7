"""What to hold for the profile of a parameter of the residuals, and the range of that."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._inference.residual_parts import describe, residual_parameters
from .._input.residual import Residual
from .._solution_data import SolutionData
from .held import Function, Holder, Number
from .profile_search import Curve
from .residual_parameters import COVARIATES, STRATA, WITHIN, ResidualParameter, least_correlation

# The first step along a correlation is at most this.
_LONGEST_STEP = 0.25

# Takes a fit's criterion and whether it converged.
Rise = Callable[[float, bool], float]


def variance_of(parameter: ResidualParameter) -> Function:
    """`ResidualParameter.covariance` on the diagonal, times sigma^2."""
    _, part, row, _, arm = parameter
    visit = row if part == WITHIN else 0
    numbers = [Number("within", arm, visit, visit), Number("stratum", row=row if part == STRATA else 0)]
    if part == COVARIATES:
        numbers.append(Number("growth", row=row, power=2.0))
    return Function(numbers=tuple(numbers), is_absolute=True)


def logarithmic_curve(
    best: SolutionData, variance: Function, estimate: float, se: float, rise: Rise
) -> Curve:
    """Of a standard deviation where some covariates are 0. If that is far from the data, it may be uncertain
    by many orders of magnitude.
    """
    held = variance._replace(is_logarithmic=True, limits=())
    curve = _plain_curve(best, held, 2 * math.log(estimate), 2 * se / estimate or 1.0, rise)
    curve.shown = lambda value: math.exp(min(value / 2, 709.0)) if value < math.inf else value
    return curve


def shape_curve(
    best: SolutionData, parameter: ResidualParameter, estimate: float, se: float, rise: Rise
) -> Curve:
    """Of any but a standard deviation. No fit reaches the end of a range, where C is singular."""
    residual, (kind, _, row, column, arm) = best.compiled.residual, parameter
    assert residual is not None
    if parameter.is_of_decay(residual):
        return _decay_curve(best, residual, parameter, rise)
    if kind == "exponent":
        function = Function(numbers=(Number("exponent", row=row),), limits=())
        return _plain_curve(best, function, estimate, se or 1 / np.ptp(residual.covariates[row]), rise)
    if math.isnan(estimate):  # A visit without variance has any correlation.
        return Curve(lambda value: (value, 0.0), 0.0, 1.0, (-1.0, 1.0), highest=0.0)
    if kind == "cor":
        roots = [Number("within", arm, visit, visit, -0.5) for visit in (row, column)]
        numbers, ends = (Number("within", arm, row, column), *roots), (least_correlation(residual), 1.0)
    else:
        numbers = (Number("values", arm, row if kind == "ar" else residual.order[0] + row),)
        ends = _coefficient_range(kind, row + 1, residual.order[kind == "ma"])
    step = min(se or 1.0, _LONGEST_STEP)
    return _plain_curve(best, Function(numbers=numbers, limits=ends), estimate, step, rise)


def _plain_curve(best: SolutionData, function: Function, estimate: float, step: float, rise: Rise) -> Curve:
    holder = Holder(best, function, estimate)

    def evaluate(value: float) -> tuple[float, float]:
        held = holder.fit(value)
        return held.value, rise(held.criterion, held.converged)

    low, high = function.limits or (-math.inf, math.inf)
    return Curve(evaluate, estimate, step, (low, high), reaches_ends=False)


def _decay_curve(best: SolutionData, residual: Residual, parameter: ResidualParameter, rise: Rise) -> Curve:
    """rho may underflow and the range has no slope at 0, so what is held is the core's own parameter of the
    arm: 1 less the correlation at the unit of distance.
    """
    arm, theta = parameter.arm, residual_parameters(best)
    may_be_negative = residual.structure == "ar1" and residual.may_be_negative
    function = Function(numbers=(Number("own", arm),), limits=(0.0, 2.0 if may_be_negative else 1.0))
    gradient, estimate = best.variability.residual_jacobian()[:, arm], float(theta[0, arm])
    se = math.sqrt(max(float(gradient @ best.variability.parameters().unconstrained @ gradient), 0.0))
    curve = _plain_curve(best, function, estimate, min(se or 1.0, _LONGEST_STEP, estimate), rise)

    def shown(value: float) -> float:
        if value == 0:
            return math.inf if parameter.kind == "range" else 1.0
        moved = theta.copy()
        moved[0, arm] = value
        return float(parameter.relative(residual, describe(best.compiled, moved))[0])

    curve.shown, curve.falls = shown, True
    return curve


def _coefficient_range(kind: str, lag: int, order: int) -> tuple[float, float]:
    """A stationary or invertible polynomial has its extreme coefficients where all roots are 1 or -1."""
    corners = [np.poly([1] * ones + [-1] * (order - ones))[lag] for ones in range(order + 1)]
    values = [float(-each if kind == "ar" else each) for each in corners]
    return min(values), max(values)
