"""The ML, REML and minimum-MSE estimates of the cluster variance and the variance ratio."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._errors import LmmError
from .._fit import Fit
from ._one_way import OneWay

_COLUMNS = ["variance", "ratio", "residual", "variance_improper", "ratio_improper", "residual_improper"]


@refuses_unknown
def estimates(fit: Fit) -> pd.DataFrame:
    """Longford's estimators for a model with one random intercept, whatever method fitted it.

    With clusters of one size, each covariate must be constant within clusters or have the same mean in
    all. With unequal sizes there may be no covariate, and there is no minimum-MSE estimator.

    Returns:
        The rows `ml`, `reml` and `minimum_mse`. `variance` is that of the clusters, `residual` that within
        them, and `ratio` the first over the second; the columns that end in `_improper` allow a negative
        variance. The minimum-MSE variance and ratio are separate optima, so that row has no `residual`. Its
        ratio needs more than 4 degrees of freedom within clusters.

    Raises:
        LmmError: If the design is not one of those. The message says how it differs.
    """
    design = OneWay(fit, "estimates")
    rows = _balanced(design) if design.has_equal_sizes else _unbalanced(design, fit)
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("estimator")


def _balanced(design: OneWay) -> dict[str, list[float]]:
    K, m, k, nu = balance = design.balance()
    between, within = design.squares(design.residuals)
    degrees = {"ml": (K, K * (m - 1)), "reml": (k, nu), "minimum_mse": (np.nan, np.nan)}
    rows = {}
    for name, (a, b, c) in balance.coefficients().items():
        variance, ratio = a * between - c * within, b * between / within - 1 / m
        residual = within / degrees[name][1]
        # A fit that is held at a variance of zero pools the two sums of squares.
        pooled = residual if variance >= 0 else (between + within) / sum(degrees[name])
        rows[name] = [max(variance, 0.0), float(np.maximum(ratio, 0.0)), pooled, variance, ratio, residual]
    return rows


def _unbalanced(design: OneWay, fit: Fit) -> dict[str, list[float]]:
    design.require_mean_only()
    rows = {}
    for method in ("ml", "reml"):
        proper = data_of(fit).design.fit(fit.solution.y, method=method)
        if not proper.converged:
            raise LmmError(f"The fit by {method} did not converge ({proper.diagnostics.stop}).")
        variance, residual = float(proper.cov_re[0][0, 0]), proper.sigma**2
        free_ratio, free_residual = variance / residual, residual
        if variance == 0:
            free_ratio, free_residual = _Profile(design, method == "reml").below_zero()
        improper = [free_ratio * free_residual, free_ratio, free_residual]
        rows[method] = [variance, variance / residual, residual, *improper]
    return rows


class _Profile:
    """The one-way criterion in the ratio w alone (Appendix F), which is defined for w > -1 / max(m).

    With h = m / (1 + m w), r2 is S_W + sum h (mean - mu)^2, and the criterion is
    sum log(1 + m w) + [REML] log sum h + nu log r2. Clusters of one size are summed beforehand.
    """

    def __init__(self, design: OneWay, is_restricted: bool) -> None:
        means = design.means(design.residuals)
        self._sizes, kind, self._counts = np.unique(design.sizes, return_inverse=True, return_counts=True)
        self._centres = np.bincount(kind, means) / self._counts
        self._spreads = np.bincount(kind, (means - self._centres[kind]) ** 2)
        self._within = design.squares(design.residuals)[1]
        self._is_restricted, self._degrees = is_restricted, len(design.codes) - is_restricted

    def at(self, ratio: Any) -> tuple[Any, Any, Any]:
        """The criterion, its slope and the residual variance, for one ratio or a vector of them."""
        g = 1 + np.multiply.outer(ratio, self._sizes)
        h = self._sizes / g
        total = h @ self._counts
        mean = h @ (self._counts * self._centres) / total
        squares = self._spreads + self._counts * np.subtract.outer(mean, self._centres) ** 2
        r2 = self._within + (h * squares).sum(axis=-1)
        value = np.log(g) @ self._counts + self._is_restricted * np.log(total) + self._degrees * np.log(r2)
        slope = total - self._degrees * (h**2 * squares).sum(axis=-1) / r2
        return value, slope - self._is_restricted * (h**2 @ self._counts) / total, r2 / self._degrees

    def below_zero(self) -> tuple[float, float]:
        """The ratio and the residual variance at the best local optimum, or at the bound if there is none.

        The bound is no rival otherwise: with one largest cluster the likelihood is always infinite there.
        """
        shares = np.union1d(np.geomspace(1e-7, 1, 600), np.linspace(1e-7, 1, 600))
        grid = (shares - 1) / self._sizes[-1]
        slopes = self.at(grid)[1]
        optima = [
            brentq(lambda ratio: self.at(ratio)[1], grid[i], grid[i + 1], xtol=1e-15)
            for i in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        ] + [0.0] * bool(slopes[-1] < 0)
        if not optima:
            return -1 / float(self._sizes[-1]), float(self.at(grid[0])[2])
        best = min(optima, key=lambda ratio: self.at(ratio)[0])
        return float(best), float(self.at(best)[2])
