"""The designs of Longford's estimators: one random intercept, and whether it is balanced."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common.sharing import data_of
from .._common.types import Codes, Floats
from .._errors import LmmError
from .._fit import Fit
from .._wording import listing

_ELSE = "efficiency.simulate compares ML and REML on any design."


class Balanced(NamedTuple):
    """K clusters of size m. The sums of squares between and within them have k and nu degrees of freedom."""

    K: int
    m: int
    k: int
    nu: int

    def coefficients(self) -> dict[str, tuple[float, float, float]]:
        """By estimator, (a, b, c): the variance is a S_B - c S_W, and the ratio b S_B / S_W - 1 / m."""
        K, m, k, nu = self
        best_ratio = (nu - 4) / (m * (k + 2)) if nu > 4 else np.nan
        return {
            "ml": (1 / (K * m), (m - 1) / m, 1 / (m * K * (m - 1))),
            "reml": (1 / (m * k), nu / (m * k), 1 / (m * nu)),
            "minimum_mse": (1 / (m * (k + 2)), best_ratio, 1 / (m * nu)),
        }


def require_fit(fit: object, what: str) -> None:
    """Refuse what is not a Fit with its rows, and independent residuals and levels."""
    if not isinstance(fit, Fit):
        raise LmmError(f"efficiency.{what} takes a Fit, from lmm.fit, not a {type(fit).__name__}.")
    data_of(fit).require_rows(f"efficiency.{what}")
    data_of(fit).require_plain(f"efficiency.{what}")


class OneWay:
    """A fit's clusters, and its least-squares residuals."""

    def __init__(self, fit: Fit, what: str) -> None:
        require_fit(fit, what)
        self._design = design = data_of(fit).design
        terms = design.terms
        if len(terms) != 1 or terms[0].num_effects != 1 or (terms[0].Z.column(0) != 1).any():
            raise LmmError(
                f"efficiency.{what} is for one random intercept, as in y ~ x + (1 | cluster), not for "
                f"{fit.formula!r}. {_ELSE}"
            )
        if design.weights is not None or design.sigma is not None:
            raise LmmError(f"efficiency.{what} is for fits without weights or a known sigma. {_ELSE}")
        self._fit, self._name, self._X = fit, terms[0].name, design.X
        self.codes: Codes = terms[0].grouping.codes
        self.sizes = np.bincount(self.codes)
        self.residuals: Floats = fit.solution.y - design.solve(fit.solution.y, [0.0]).fitted

    def means(self, values: Floats) -> Floats:
        """By cluster."""
        return np.asarray(np.bincount(self.codes, values) / self.sizes)

    def squares(self, values: Floats) -> tuple[float, float]:
        """The sums of squares between and within the clusters, the first about zero."""
        means = self.means(values)
        return float(self.sizes @ means**2), float(np.sum((values - means[self.codes]) ** 2))

    @property
    def has_equal_sizes(self) -> bool:
        return bool(np.ptp(self.sizes) == 0)

    def require_mean_only(self) -> None:
        """Refuse fixed effects other than one constant."""
        kept = np.flatnonzero(~self._design.aliased)
        if len(kept) != 1 or np.ptp(self._X.column(kept[0])) > 0:
            raise LmmError(
                f"{self._unequal()} Then the estimators are for y ~ 1 + (1 | {self._name}) alone. {_ELSE}"
            )

    def balance(self) -> Balanced:
        """Refuses unless the fixed columns split into some between and some within the clusters.

        With M the residual projector of X, that is when each eigenvalue of Z'MZ / m is 0 or 1. Their sum
        and their sum of squares are in the score and the information at a variance of zero.
        """
        if not self.has_equal_sizes:
            raise LmmError(f"{self._unequal()} Exact errors are known for equal sizes only. {_ELSE}")
        design, y = self._design, self._fit.solution.y
        K, m, degrees = len(self.sizes), int(self.sizes[0]), design.nobs - design.rank
        between, within = self.squares(self.residuals)
        total = design.score(y, [0.0])[0] / m + degrees * between / (between + within)
        of_squares = design.information(y, [0.0])[0, 0] / m**2 + total**2 / degrees
        if total - of_squares > 1e-9 + 1e-13 * K:
            raise LmmError(
                f"The design is not balanced: {self._offenders()}. Each covariate must be constant within "
                f"clusters or have the same mean in all; split one into its cluster means and the rest. "
                f"{_ELSE}"
            )
        k = round(total)
        if k < 1 or degrees - k < 1:
            raise LmmError(
                f"The fixed effects leave {k} degrees of freedom between the clusters of {self._name!r} and "
                f"{degrees - k} within. The estimators need at least 1 of each: use fewer covariates."
            )
        return Balanced(K, m, k, degrees - k)

    def _unequal(self) -> str:
        return f"The clusters of {self._name!r} have from {self.sizes.min()} to {self.sizes.max()} rows."

    def _offenders(self) -> str:
        names = []
        for position, name in enumerate(data_of(self._fit).bound.spec.fixed.names):
            column = self._X.column(position)
            between, within = self.squares(column - column.mean())
            if min(between, within) > 1e-11 * (between + within):
                names.append(name)
        if not names:
            return "without an intercept, a covariate's common mean lies between the clusters"
        return (
            f"there is variation both between and within the clusters of {self._name!r} in {listing(names)}"
        )
