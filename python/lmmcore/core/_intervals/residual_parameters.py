"""Each parameter of the residuals as a function of their parts, and the scale on which it has no bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ..._common.sharing import data_of
from ..._common.types import Floats
from .._inference.residual_parts import ResidualParts, shapes_of_parts
from .._input.residual import Residual

# The residuals' parameters have the positions that follow those of the terms.
WITHIN, STRATA, COVARIATES = range(3)


class ResidualParameter(NamedTuple):
    """A `Parameter`, with its term counted from the first of the residuals."""

    kind: str
    part: int
    row: int = 0
    column: int = 0
    arm: int = 0

    @property
    def power_of_sigma(self) -> int:
        """The value is `relative` times sigma to this power."""
        return {"sd": 1, "var": 2, "cov": 2}.get(self.kind, 0)

    def exists_in(self, residual: Residual) -> bool:
        """Whether residuals of that form have it."""
        kind, part, row, column, arm = self
        data, size = data_of(residual), shapes_of_parts(residual)[0][1]
        if not 0 <= arm < (data.num_arms if part == WITHIN else 1):
            return False
        if kind in ("sd", "var", "cov", "cor"):
            counts = [
                size if size > 1 else 0,
                0 if data.strata is None else data.num_strata,
                data.num_exponents,
            ]
            fits = (kind != "cor" or row != column) and (part == WITHIN or row == column)
            return fits and 0 <= part < 3 and min(row, column) >= 0 and max(row, column) < counts[part]
        has_range = data.structure == "sp_exp" or (data.structure == "ar1" and not residual.may_be_negative)
        home, count = {
            "range": (WITHIN, int(has_range)),
            "ar": (WITHIN, data.order[0]),
            "ma": (WITHIN, data.order[1]),
            "exponent": (COVARIATES, data.num_exponents),
        }.get(kind, (WITHIN, 0))
        return part == home and 0 <= row < count and column == 0

    def relative(self, residual: Residual, parts: ResidualParts) -> Floats:
        """Its value in each fit, if sigma is 1. A correlation with a constant visit is NaN."""
        kind, _, row, column, arm = self
        if kind == "exponent":
            return parts.exponents[:, row]
        if kind in ("range", "ar", "ma"):
            return parts.values[:, arm, {"range": 1, "ar": row, "ma": residual.order[0] + row}[kind]]
        if kind != "cor":
            covariance = self.covariance(residual, parts, row, column)
            return np.sqrt(covariance) if kind == "sd" else covariance
        C = parts.within[:, arm]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(C[:, row, column] / np.sqrt(C[:, row, row]) / np.sqrt(C[:, column, column]))

    def covariance(self, residual: Residual, parts: ResidualParts, row: int, column: int) -> Floats:
        """An entry of its matrix, over sigma^2, with all else at the first visit, arm and stratum."""
        if self.part == WITHIN:
            scale = parts.stratum_variances[:, 0] if residual.structure == "us" else 1.0
            return np.asarray(parts.within[:, self.arm, row, column] * scale)
        variance = parts.within[:, 0, 0, 0] * parts.stratum_variances[:, row if self.part == STRATA else 0]
        return np.asarray(variance if self.part == STRATA else variance * np.exp(2 * parts.exponents[:, row]))

    def is_of_decay(self, residual: Residual) -> bool:
        """Whether it is rho or the range of a correlation that falls exponentially."""
        return residual.structure in ("ar1", "sp_exp") and self.kind in ("cor", "range")

    def scale(self, residual: Residual) -> Scale:
        """That on which its estimate is nearest to normal."""
        if self.is_of_decay(residual):
            return self._scale_of_decay(residual)
        if self.kind == "cor" and residual.structure == "cs":
            return self._intraclass_scale(residual)
        # The last coefficient of each polynomial is a partial autocorrelation.
        is_last = (self.kind, self.row + 1) in zip(("ar", "ma"), residual.order, strict=True)
        if self.kind == "cor" or is_last:
            return Scale("atanh", lambda parts: np.arctanh(self.relative(residual, parts)), np.tanh)
        if self.kind in ("sd", "var"):
            return Scale("log", lambda parts: np.log(self.relative(residual, parts)), np.exp)
        return Scale("identity", lambda parts: self.relative(residual, parts), np.asarray)

    def _intraclass_scale(self, residual: Residual) -> Scale:
        """Fisher's z for groups of m rows, as in nlme: atanh of the place in (-1 / (m - 1), 1)."""
        half = (1 - least_correlation(residual)) / 2
        return Scale(
            "atanh",
            lambda parts: np.arctanh(1 - (1 - self.relative(residual, parts)) / half),
            lambda working: 1 - half * (1 - np.tanh(working)),
        )

    def _scale_of_decay(self, residual: Residual) -> Scale:
        """The unit of time does not matter to it: the logarithm of the range, or where rho may be negative
        atanh of the correlation at the unit of distance.
        """
        if residual.structure == "sp_exp" or not residual.may_be_negative:
            back = np.exp if self.kind == "range" else lambda working: np.exp(-np.exp(-working))
            return Scale("log", lambda parts: np.log(parts.values[:, self.arm, 1]), back)
        unit = residual.time_unit

        def at_unit(parts: ResidualParts) -> Floats:
            rho, distance = parts.values[:, self.arm].T
            return np.asarray(np.arctanh(np.sign(rho) * np.exp(-unit / distance)))

        return Scale(
            "atanh", at_unit, lambda working: np.sign(working) * np.tanh(np.abs(working)) ** (1 / unit)
        )


def least_correlation(residual: Residual) -> float:
    """The lower end of the range of a correlation between two rows."""
    return -1 / (data_of(residual).largest_group - 1) if residual.structure == "cs" else -1.0


class Scale(NamedTuple):
    """A working value that rises with the parameter. Neither function takes sigma into account."""

    kind: Literal["log", "atanh", "identity"]
    of: Callable[[ResidualParts], Floats]
    back: Callable[[Floats], Floats]


# sigma stands for this one, which is 1 at the estimate but varies about it.
FIRST_VARIANCE = ResidualParameter("var", STRATA)
