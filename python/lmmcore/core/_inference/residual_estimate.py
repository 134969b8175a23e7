"""The estimated covariance of the residuals, on arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import check_count, finite_array, positive_number
from ..._common.keywords import refuses_unknown
from ..._common.types import Floats, frozen
from ..._errors import LmmError
from .._input.reading import read_codes
from .._input.residual import Residual
from .._memory import require_room
from .._solution_data import SolutionData
from .residual_parts import describe, places_of, residual_parameters, row_residuals

# A distance that misses a whole number by less than this is that number.
_WHOLE = 1e-6


@refuses_unknown
class ResidualEstimate:
    """From `Solution.residual`: the parts of the residuals' covariance, in the terms of `Residual`.

    What belongs to C is that of the first arm. `in_arm` gives the others.
    """

    def __init__(self, solution: SolutionData, arm: int = 0) -> None:
        assert solution.compiled.residual is not None
        self._solution, self._residual, self._arm = solution, solution.compiled.residual, arm
        parts = describe(solution.compiled, residual_parameters(solution))
        frozen_parts: list[Floats] = [frozen(part[0]) for part in parts]
        self._within, self._values, self._variances, self._exponents = frozen_parts

    def in_arm(self, arm: int) -> ResidualEstimate:
        """The same estimate, with the C of the arm that has this number."""
        check_count(arm, "arm", 0)
        if arm >= len(self._within):
            raise LmmError(
                f"There is no arm {arm} (counting from 0): the residuals have {len(self._within)}."
            )
        return ResidualEstimate(self._solution, int(arm))

    @property
    def rows(self) -> Residual:
        """The design's `Residual`, with the covariates of the fitted values in place of `fitted`."""
        return self._residual

    @property
    def within(self) -> Floats:
        """C between the visits. Where the structure counts none, it is that of two rows at distance 1."""
        return np.asarray(self._within[self._arm])

    @property
    def stratum_variances(self) -> Floats:
        """s^2 for each stratum, where the covariates are 0; one number without strata."""
        return self._variances

    @property
    def exponents(self) -> Floats:
        """The delta of each covariate. Those of the fitted values follow the given ones."""
        return self._exponents

    @property
    def range(self) -> float | None:
        """For `"ar1"` and `"sp_exp"`, the distance at which the correlation is 1/e in size."""
        return float(self._values[self._arm, 1]) if self._residual.structure in ("ar1", "sp_exp") else None

    @property
    def ar(self) -> Floats:
        """The autoregressive coefficients of `"arma"`, by lag."""
        return self._values[self._arm, : self._residual.order[0]]

    @property
    def ma(self) -> Floats:
        """Its moving-average coefficients, which are added, as in nlme."""
        return self._values[self._arm, self._residual.order[0] : sum(self._residual.order)]

    @property
    def rank(self) -> int:
        """That of `within`. Only `"us"` can lose any."""
        if self._residual.structure != "us":
            return len(self.within)
        return self._solution.residual_ranks()[self._arm]

    def autocorrelation(self, distance: float) -> float:
        """For `"ar1"`, `"sp_exp"` and `"arma"`. It keeps its digits where rho itself underflows."""
        if self._residual.structure not in ("ar1", "sp_exp", "arma"):
            raise LmmError("Only 'ar1', 'sp_exp' and 'arma' have an autocorrelation. Read within.")
        value = float(self._by_distance(np.array([positive_number(distance, "distance")]))[0])
        if np.isnan(value):
            cause, unit = ("is that of 'arma'", 1.0) if self.range is None else ("is negative", self._unit())
            raise LmmError(f"The correlation {cause}, so it is defined only at multiples of {unit:g}.")
        return value

    def between(self, times: ArrayLike) -> Floats:
        """C between some distinct times, or numbers of visits. NaN where a distance has no correlation."""
        structure, given = self._residual.structure, finite_array(times, "times").ravel()
        if structure in (None, "known") or self._residual.coordinates:
            raise LmmError("The residuals have no structure in time.")
        require_room(4.0 * len(given) ** 2, f"The correlations of {len(given):,} times", "Give fewer.")
        if self._residual.num_visits:
            visits = read_codes(given, "times", len(given), range(self._residual.num_visits))
            return self.within[np.ix_(visits, visits)]
        distances = np.abs(given[:, None] - given)
        return np.where(
            distances > 0, self.within[0, 1] if structure == "cs" else self._by_distance(distances), 1.0
        )

    def sd(self) -> Floats:
        """The standard deviation of each fitted row's residual, at weight 1."""
        self._solution.compiled.require_rows()
        variances = row_residuals(self._solution, places_of(self._residual))
        return np.full(self._solution.nobs, self._solution.sigma * np.sqrt(variances))

    def _unit(self) -> float:
        return self._residual.time_unit

    def _by_distance(self, distances: Floats) -> Floats:
        is_negative = self.range is not None and self._values[self._arm, 0] < 0
        steps = distances / (self._unit() if is_negative else 1.0)
        counts = np.round(steps)
        if self.range is None:
            found = _arma_correlations(self.ar, self.ma, counts)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                found = np.exp(-distances / self.range)
            if not is_negative:
                return np.asarray(found)
            found[counts % 2 == 1] *= -1
        return np.where(np.abs(steps - counts) < _WHOLE, found, np.nan)


def _arma_correlations(ar: Floats, ma: Floats, lags: Floats) -> Floats:
    """The process is the first entry of a state x' = T x + r e, whose covariance is P = T P T' + r r'."""
    size = max(len(ar), len(ma) + 1)
    T, r = np.eye(size, k=1), np.r_[1.0, ma, np.zeros(size - 1 - len(ma))]
    T[: len(ar), 0] = ar
    P = np.linalg.solve(np.eye(size * size) - np.kron(T, T), np.kron(r, r)).reshape(size, size)
    distinct, places = np.unique(lags, return_inverse=True)
    by_lag = np.array([np.linalg.matrix_power(T, int(lag))[0] @ P[:, 0] for lag in distinct])
    return np.asarray(by_lag[places].reshape(lags.shape) / P[0, 0])
