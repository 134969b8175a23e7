"""Standard errors and Wald intervals, by the delta method from the observed information."""

from __future__ import annotations

import math
from functools import partial
from statistics import NormalDist

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from .._inference.residual_parts import ResidualSlopes
from .._solution_data import SolutionData
from .parameters import Parameter, estimates_of, of_residuals, read_parameter
from .residual_parameters import FIRST_VARIANCE, ResidualParameter


class DeltaMethod:
    """The parameters of one solution, and how they move with those of its `Variability`."""

    def __init__(self, solution: SolutionData) -> None:
        self._solution, self._estimates = solution, estimates_of(solution)
        self._jacobians = solution.variability.relative_jacobians()
        self._slopes = None if solution.compiled.residual is None else ResidualSlopes(solution)

    def estimate(self, parameter: Parameter) -> float:
        """The parameter's value."""
        return float(self._estimates.of(parameter)[0])

    def se(self, parameter: Parameter, *, unconstrained: bool = False) -> float:
        """With the ranks of singular covariances held, or else from the expected information."""
        if parameter.kind == "coef":
            return float(self._solution.se[parameter.row])
        variability = self._solution.variability
        covariance = variability.parameters().unconstrained if unconstrained else variability.observed()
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
        own = of_residuals(len(self._solution.roots), parameter)
        if math.isnan(se) or parameter.kind in ("coef", "cov"):
            pair = value + reach
        elif own is not None and not own.power_of_sigma:
            pair = self._residual_limits(own, quantiles)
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
        if (own := of_residuals(len(self._solution.roots), parameter)) is not None:
            return self._solution.search.residual_is_zero or self._residual_is_on_boundary(parameter, own)
        variances = self._estimates.relative[parameter.term][0].diagonal()[[parameter.row, parameter.column]]
        if not variances.all() or parameter.kind != "cor":
            return not variances.all()
        # A structure's own bound holds a correlation still.
        return abs(self.estimate(parameter)) == 1 or self.se(parameter) == 0

    def _sigma_is_zero(self) -> bool:
        if self._solution.search.residual_is_zero:
            return True
        residuals = self._estimates.residuals
        return residuals is not None and FIRST_VARIANCE.relative(*residuals)[0] == 0

    def _residual_is_on_boundary(self, parameter: Parameter, own: ResidualParameter) -> bool:
        assert self._estimates.residuals is not None
        residual, parts = self._estimates.residuals
        if own.is_of_decay(residual):
            return bool(parts.values[0, own.arm, 1] == 0)
        if own.kind in ("ar", "ma", "exponent"):
            return self.se(parameter) == 0
        if not all(own.covariance(residual, parts, at, at)[0] for at in (own.row, own.column)):
            return True
        return own.kind == "cor" and (abs(self.estimate(parameter)) == 1 or self.se(parameter) == 0)

    def _residual_limits(self, own: ResidualParameter, quantiles: Floats) -> Floats:
        """Symmetric on the parameter's own scale."""
        assert self._estimates.residuals is not None and self._slopes is not None
        residual, parts = self._estimates.residuals
        scale = own.scale(residual)
        gradient = self._slopes.of(scale.of)
        se = math.sqrt(max(float(gradient @ self._solution.variability.observed() @ gradient), 0.0))
        with np.errstate(over="ignore"):
            return scale.back(scale.of(parts) + quantiles * se)

    def _residual_gradient(self, own: ResidualParameter) -> Floats:
        assert self._estimates.residuals is not None and self._slopes is not None
        residual, parts = self._estimates.residuals
        gradient = self._slopes.of(partial(own.relative, residual))
        gradient[0] += own.power_of_sigma / 2 * own.relative(residual, parts)[0]
        return gradient * self._solution.sigma**own.power_of_sigma

    def _gradient(self, parameter: Parameter) -> Floats:
        kind, term, i, j = parameter[:4]
        if (own := of_residuals(len(self._solution.roots), parameter)) is not None:
            return self._residual_gradient(own)
        if term < 0 and self._slopes is not None and not self._sigma_is_zero():
            return self._residual_gradient(FIRST_VARIANCE._replace(kind="sd" if kind == "sigma" else "var"))
        value, gradient = (
            self.estimate(parameter),
            np.zeros(1 + self._solution.variability.num_coordinates),
        )
        if kind != "cor":
            gradient[0] = value / 2 if kind in ("sd", "sigma") else value
        if term < 0:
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
