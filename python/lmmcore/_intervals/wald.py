"""Standard errors and Wald intervals, by the delta method from the observed information."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from .._errors import SingularFitWarning, UnidentifiedWarning, warn
from .._problem import Problem
from .._results.parameters import Parameter, estimates_of, list_parameters, parameter_table
from .._wording import listing
from ..core import Solution
from ..core._columns import Floats
from ..core._residual_parts import residual_jacobians, residual_matrices


class DeltaMethod:
    """The parameters of one solution, and how they move with those of its `Variability`."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._estimates = solution, estimates_of(solution)
        self._jacobians = solution._variability.relative_jacobians() + residual_jacobians(solution)

    def estimate(self, parameter: Parameter) -> float:
        """The parameter's value."""
        return float(self._estimates.of(parameter)[0])

    def se(self, parameter: Parameter, *, unconstrained: bool = False) -> float:
        """With the ranks of singular covariances held, or else from the expected information."""
        if parameter.kind == "coef":
            return float(self._solution.se[parameter.row])
        covariances = self._solution._variability.parameters()
        covariance = covariances.unconstrained if unconstrained else covariances.observed
        gradient = self._gradient(parameter)
        return math.sqrt(max(float(gradient @ covariance @ gradient), 0.0))

    def is_on_boundary(self, parameter: Parameter) -> bool:
        """Whether it involves a variance of zero, or is a correlation of 1 or -1."""
        if parameter.term < 0:
            return parameter.kind != "coef" and self._sigma_is_zero()
        if parameter.term >= len(self._solution._roots) and "no_residual" in self._solution._search.details:
            return True
        if _is_autoregression(self._solution, parameter):
            return bool(self._solution._point[-1][0][0] == 1)
        variances = self._estimates.relative[parameter.term][0].diagonal()[[parameter.row, parameter.column]]
        if not variances.all() or parameter.kind != "cor":
            return not variances.all()
        # A structure's own bound holds a correlation still.
        return abs(self.estimate(parameter)) == 1 or self.se(parameter) == 0

    def _sigma_is_zero(self) -> bool:
        if "no_residual" in self._solution._search.details:
            return True
        return self._solution._compiled.residual is not None and self._estimates.relative[-1][0, 0, 0] == 0

    def _gradient(self, parameter: Parameter) -> Floats:
        _, kind, term, i, j = parameter
        value, gradient = self.estimate(parameter), np.zeros(1 + self._solution._compiled.num_coordinates)
        if kind != "cor":
            gradient[0] = value / 2 if kind in ("sd", "sigma") else value
        if term < 0:
            if self._solution._compiled.residual is not None and not self._sigma_is_zero():
                # The residuals' own variance at the first visit and stratum is 1, but it varies.
                gradient += gradient[0] * self._jacobians[-1][:, 0, 0]
            return gradient
        D, moves = self._estimates.relative[term][0], self._jacobians[term]
        if kind == "sd":
            gradient += value / 2 * moves[:, i, i] / D[i, i]
        elif kind == "cor":
            gradient += moves[:, i, j] / math.sqrt(D[i, i]) / math.sqrt(D[j, j])
            gradient -= value / 2 * (moves[:, i, i] / D[i, i] + moves[:, j, j] / D[j, j])
        else:
            gradient += self._solution.sigma**2 * moves[:, i, j]
        return gradient


def variance_table(problem: Problem, solution: Solution) -> Any:
    """`estimate` and `se` of the variances and covariances."""
    parameters, delta = list_parameters(problem, ("var", "cov", "sigma2")), DeltaMethod(solution)
    errors = _standard_errors(solution, delta, parameters, "standard error")
    rows = [(delta.estimate(parameter), se) for parameter, se in zip(parameters, errors, strict=True)]
    return parameter_table(parameters, ("estimate", "se"), rows)


def wald_limits(solution: Solution, parameters: Sequence[Parameter], tail: float) -> list[list[float]]:
    """Symmetric in a fixed effect, the logarithm of a standard deviation, and atanh of a correlation."""
    delta, limits = DeltaMethod(solution), []
    quantiles = NormalDist().inv_cdf(tail) * np.array([1, -1])
    errors = _standard_errors(solution, delta, parameters, "Wald interval")
    for parameter, se in zip(parameters, errors, strict=True):
        value, reach = delta.estimate(parameter), quantiles * se
        if _is_autoregression(solution, parameter) and not math.isnan(se):
            pair = _autoregression_limits(solution, quantiles)
        elif parameter.kind == "coef" or math.isnan(se):
            pair = value + reach
        elif parameter.kind == "cor":
            pair = np.tanh(math.atanh(value) + reach / (1 - value**2))
        else:
            with np.errstate(over="ignore"):
                pair = value * np.exp(reach / value)
        limits.append(pair.tolist())
    return limits


def _is_autoregression(solution: Solution, parameter: Parameter) -> bool:
    residual = solution._compiled.residual
    return residual is not None and residual.structure == "ar1" and parameter.term == len(solution._roots)


def _autoregression_limits(solution: Solution, quantiles: Floats) -> Floats:
    """Found for the core's 1 - r, so that the unit of time does not matter. They are symmetric in atanh r,
    or in log(-log r) where r cannot be negative.
    """
    assert solution._compiled.residual is not None
    thetas, gradient = (
        np.tile(solution._point[-1][0], (2, 1)),
        solution._variability.residual_jacobian()[:, 0],
    )
    rest, reach = (
        thetas[0, 0],
        quantiles * math.sqrt(gradient @ solution._variability.parameters().observed @ gradient),
    )
    with np.errstate(over="ignore"):
        if solution._compiled.residual.distances()[2]:
            thetas[:, 0] = 1 - np.tanh(math.atanh(1 - rest) + reach / (rest * (2 - rest)))
        else:
            decay = -math.log1p(-rest)
            thetas[:, 0] = -np.expm1(-decay * np.exp(-reach / ((1 - rest) * decay)))
    return residual_matrices(solution, thetas)[0][:, 0, 1]


def warn_unidentified(parameters: Sequence[Parameter], what: str) -> None:
    """Say why these parameters, if there are any, have NaN."""
    if parameters:
        warn(
            f"There is no {what} for {listing([parameter.name for parameter in parameters])}: the design "
            "cannot tell some covariance parameters apart. Remove the random terms that the summary names.",
            UnidentifiedWarning,
        )


def _standard_errors(
    solution: Solution, delta: DeltaMethod, parameters: Sequence[Parameter], what: str
) -> list[float]:
    """NaN, with a warning, where the normal approximation says nothing."""
    terms = list(solution._search.unidentified)
    if len(solution._roots) in terms:
        terms.append(len(solution._roots) + 1)  # The residuals have two matrices.
    # The residual variance may be among those that are confounded.
    unknown = [each for each in parameters if terms and each.kind != "coef" and each.term in (-1, *terms)]
    warn_unidentified(unknown, what)
    at_bound = [each for each in parameters if each not in unknown and delta.is_on_boundary(each)]
    if at_bound:
        other = "profile" if all(0 <= each.term < len(solution._roots) for each in at_bound) else "bootstrap"
        warn(
            f"There is no {what} for {listing([each.name for each in at_bound])}: the estimate lies on the "
            f"boundary. Use confint(method={other!r}).",
            SingularFitWarning,
        )
    return [math.nan if each in unknown or each in at_bound else delta.se(each) for each in parameters]
