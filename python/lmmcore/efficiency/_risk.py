"""The exact bias and mean squared error of the estimators in a balanced design."""

from __future__ import annotations

import math
import numbers

import pandas as pd
from scipy.special import betainc

from .._common.checks import check_count, positive_number
from .._common.keywords import refuses_unknown
from .._errors import LmmError
from .._fit import Fit
from ._one_way import Balanced, OneWay

_QUANTITIES = ("variance", "ratio", "variance_improper", "ratio_improper")


@refuses_unknown
def risk(
    fit: Fit | None = None,
    *,
    clusters: int | None = None,
    size: int | None = None,
    between: int | None = None,
    within: int | None = None,
    ratio: float | None = None,
    sigma: float | None = None,
) -> pd.DataFrame:
    """The exact bias and MSE of what `estimates` gives, for normal effects in a balanced design.

    Args:
        fit: A fit that supplies the design, and the true `ratio` and `sigma` unless they are given.
        clusters: Without a fit, the number of clusters.
        size: Without a fit, the rows in each.
        between: Without a fit, the covariates that are constant within clusters, besides the intercept.
        within: Without a fit, the covariates that have the same mean in every cluster.
        ratio: The true variance of the clusters over the residual variance.
        sigma: The true residual standard deviation; 1 without a fit.

    Returns:
        The columns `bias` and `mse`, by quantity (`variance`, `ratio`, and each with `_improper`) and
        estimator (`ml`, `reml`, `minimum_mse`).

    >>> mse = risk(clusters=12, size=20, ratio=0.25).loc["ratio", "mse"]
    >>> round(float(mse["reml"] / mse["ml"]), 3)
    1.151
    """
    if fit is None:
        design = _described(clusters, size, between, within)
    elif any(value is not None for value in (clusters, size, between, within)):
        raise LmmError("Give either a fit or clusters, size, between and within, not both.")
    else:
        design = OneWay(fit, "risk").balance()
        ratio = float(fit.solution.cov_re[0][0, 0]) / fit.sigma**2 if ratio is None else ratio
        sigma = fit.sigma if sigma is None else sigma
    if isinstance(ratio, bool) or not isinstance(ratio, numbers.Real) or not 0 <= float(ratio) < math.inf:
        raise LmmError(f"ratio must be the true variance ratio, a number of at least 0, not {ratio!r}.")
    residual = 1.0 if sigma is None else positive_number(sigma, "sigma") ** 2
    if design.nu <= 4:
        raise LmmError(
            f"The design has {design.nu} degrees of freedom within clusters, and the estimates of the ratio "
            "have a finite MSE only with more than 4. Use more or larger clusters."
        )
    rows = {}
    for quantity in _QUANTITIES:
        is_truncated = not quantity.endswith("_improper")
        for name, (a, b, c) in design.coefficients().items():
            if quantity.startswith("ratio"):
                rows[quantity, name] = _of_ratio(design, b, float(ratio), is_truncated)
            else:
                bias, mse = _of_variance(design, a, c, float(ratio), is_truncated)
                rows[quantity, name] = bias * residual, mse * residual**2
    index = pd.MultiIndex.from_product([_QUANTITIES, design.coefficients()], names=["quantity", "estimator"])
    return pd.DataFrame([rows[key] for key in index], index=index, columns=["bias", "mse"])


def _described(clusters: int | None, size: int | None, between: int | None, within: int | None) -> Balanced:
    if clusters is None or size is None:
        raise LmmError("Give a fit, or a design such as risk(clusters=12, size=20, ratio=0.25).")
    between, within = 0 if between is None else between, 0 if within is None else within
    check_count(clusters, "clusters", 2)
    check_count(size, "size", 2)
    check_count(between, "between", 0)
    check_count(within, "within", 0)
    if between > clusters - 2 or within >= clusters * (size - 1):
        raise LmmError(
            f"{clusters} clusters of {size} have room for {clusters - 2} covariates between and "
            f"{clusters * (size - 1) - 1} within them, not {between} and {within}."
        )
    K, m = int(clusters), int(size)
    return Balanced(K, m, K - 1 - int(between), K * (m - 1) - int(within))


# Both estimators are positive when B = X / (X + Y) is above a threshold, where X and Y are chi-squared with
# k and nu degrees of freedom. So E[X^i Y^j; positive] is E[X^i Y^j] P(Beta(k/2 + i, nu/2 + j) > threshold).
def _tail(design: Balanced, i: int, j: int, threshold: float) -> float:
    return float(betainc(design.nu / 2 + j, design.k / 2 + i, 1 - threshold))


def _of_ratio(design: Balanced, b: float, ratio: float, is_truncated: bool) -> tuple[float, float]:
    """The estimator is t b m X / Y - 1 / m, with t = ratio + 1 / m."""
    _, m, k, nu = design
    t = ratio + 1 / m
    first = b * m * k / (nu - 2)
    second = (b * m) ** 2 * k * (k + 2) / ((nu - 2) * (nu - 4))
    threshold = 1 / (1 + t * b * m * m) if is_truncated else 0.0
    q0, q1, q2 = (_tail(design, j, -j, threshold) for j in range(3))
    return t * first * q1 - q0 / m - ratio, t**2 * (second * q2 - 2 * first * q1 + q0) + ratio**2 * (1 - q0)


def _of_variance(
    design: Balanced, a: float, c: float, ratio: float, is_truncated: bool
) -> tuple[float, float]:
    """At a residual variance of 1 the estimator is A X - c Y, with A = a (1 + m ratio)."""
    _, m, k, nu = design
    A = a * (1 + m * ratio)
    threshold = c / (A + c) if is_truncated else 0.0
    mean = A * k * _tail(design, 1, 0, threshold) - c * nu * _tail(design, 0, 1, threshold)
    square = (
        A**2 * k * (k + 2) * _tail(design, 2, 0, threshold)
        - 2 * A * c * k * nu * _tail(design, 1, 1, threshold)
        + c**2 * nu * (nu + 2) * _tail(design, 0, 2, threshold)
    )
    return mean - ratio, square - 2 * ratio * mean + ratio**2
