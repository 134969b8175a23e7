"""Standard errors and Wald intervals, by the delta method from the observed information."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from .._inference.residual_parts import residual_jacobians, residual_matrices, residual_parameters
from .._solution_data import SolutionData
from .parameters import Parameter, estimates_of, read_parameter


class DeltaMethod:
    """The parameters of one solution, and how they move with those of its `Variability`."""

    def __init__(self, solution: SolutionData) -> None:
        self._solution, self._estimates = solution, estimates_of(solution)
        self._jacobians = solution.variability.relative_jacobians() + residual_jacobians(solution)

    def estimate(self, parameter: Parameter) -> float:
        """The parameter's value."""
        return float(self._estimates.of(parameter)[0])

    def se(self, parameter: Parameter, *, unconstrained: bool = False) -> float:
        """With the ranks of singular covariances held, or else from the expected information."""
        if parameter.kind == "coef":
            return float(self._solution.se[parameter.row])
        covariances = self._solution.variability.parameters()
        covariance = covariances.unconstrained if unconstrained else covariances.observed
        gradient = self._gradient(parameter)
        return math.sqrt(max(float(gradient @ covariance @ gradient), 0.0))

    def standard_error(self, parameter: Parameter) -> float:
        """`Solution.standard_error`."""
        parameter = read_parameter(self._solution.compiled, parameter)
        if parameter.kind == "rho":
            raise LmmError("rho is a maximum over the rows, so it has no standard error. Use a bootstrap.")
        return math.nan if self.is_on_boundary(parameter) else self.se(parameter)

    def limits(self, parameter: Parameter, tail: float) -> tuple[float, float]:
        """`Solution.wald_limits`."""
        parameter, se = read_parameter(self._solution.compiled, parameter), self.standard_error(parameter)
        quantiles = NormalDist().inv_cdf(tail) * np.array([1, -1])
        value, reach = self.estimate(parameter), quantiles * se
        if math.isnan(se) or parameter.kind in ("coef", "cov"):
            pair = value + reach
        elif _is_autoregression(self._solution, parameter):
            pair = _autoregression_limits(self._solution, quantiles)
        elif parameter.kind == "cor":
            pair = np.tanh(math.atanh(value) + reach / (1 - value**2))
        else:
            with np.errstate(over="ignore"):
                pair = value * np.exp(reach / value)
        return float(pair[0]), float(pair[1])

    def is_on_boundary(self, parameter: Parameter) -> bool:
        """Whether it involves a variance of zero, or is a correlation of 1 or -1."""
        if parameter.term < 0:
            return parameter.kind != "coef" and self._sigma_is_zero()
        if parameter.term >= len(self._solution.roots) and self._solution.search.residual_is_zero:
            return True
        if _is_autoregression(self._solution, parameter):
            return bool(residual_parameters(self._solution)[0, 0] == 1)
        variances = self._estimates.relative[parameter.term][0].diagonal()[[parameter.row, parameter.column]]
        if not variances.all() or parameter.kind != "cor":
            return not variances.all()
        # A structure's own bound holds a correlation still.
        return abs(self.estimate(parameter)) == 1 or self.se(parameter) == 0

    def _sigma_is_zero(self) -> bool:
        if self._solution.search.residual_is_zero:
            return True
        return self._solution.compiled.residual is not None and self._estimates.relative[-1][0, 0, 0] == 0

    def _gradient(self, parameter: Parameter) -> Floats:
        kind, term, i, j, _ = parameter
        value, gradient = (
            self.estimate(parameter),
            np.zeros(1 + self._solution.compiled.model.num_coordinates),
        )
        if kind != "cor":
            gradient[0] = value / 2 if kind in ("sd", "sigma") else value
        if term < 0:
            if self._solution.compiled.residual is not None and not self._sigma_is_zero():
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


def _is_autoregression(solution: SolutionData, parameter: Parameter) -> bool:
    residual, is_of_residual = solution.compiled.residual, parameter.term == len(solution.roots)
    return residual is not None and residual.structure == "ar1" and is_of_residual and parameter.kind == "cor"


def _autoregression_limits(solution: SolutionData, quantiles: Floats) -> Floats:
    """Found for the core's 1 - r, so that the unit of time does not matter. They are symmetric in atanh r,
    or in log(-log r) where r cannot be negative.
    """
    assert solution.compiled.residual is not None
    thetas, gradient = (
        np.tile(residual_parameters(solution), (2, 1)),
        solution.variability.residual_jacobian()[:, 0],
    )
    rest, reach = (
        thetas[0, 0],
        quantiles * math.sqrt(gradient @ solution.variability.parameters().observed @ gradient),
    )
    with np.errstate(over="ignore"):
        if solution.compiled.residual.spacing()[2]:
            thetas[:, 0] = 1 - np.tanh(math.atanh(1 - rest) + reach / (rest * (2 - rest)))
        else:
            decay = -math.log1p(-rest)
            thetas[:, 0] = -np.expm1(-decay * np.exp(-reach / ((1 - rest) * decay)))
    return residual_matrices(solution.compiled, thetas)[0][:, 0, 1]
