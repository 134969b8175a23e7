"""Tails and quantiles, for degrees of freedom that may be infinite. Importing this loads SciPy."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from .types import AnyArray, Floats

# Beyond this many, t quantiles are interpolated.
_MANY_QUANTILES = 500


def two_sided(t: Floats, df: Floats) -> Floats:
    """The p-values of t statistics."""
    return np.asarray(2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t))))


def f_tail(F: Floats, df_num: int | AnyArray, df_den: Floats) -> Floats:
    """The p-values of F statistics."""
    finite = special.fdtrc(df_num, np.minimum(df_den, 1e15), F)
    return np.asarray(np.where(np.isinf(df_den), special.chdtrc(df_num, df_num * F), finite))


def t_quantile(tail: float, df: Floats) -> Floats:
    """What t exceeds with the probability `tail`. Its logarithm is smooth in 1 / df."""
    quantiles = np.full(len(df), -special.ndtri(tail))
    exact, smooth = df != np.inf, (df >= 2) & (df != np.inf)
    if smooth.sum() > _MANY_QUANTILES:
        inverse = 1 / df[smooth]
        span = [0, max(inverse.max(), 0.01)]
        series = Chebyshev.interpolate(lambda x: np.log(-special.stdtrit(1 / x, tail)), 24, span)
        quantiles[smooth] = np.exp(series.trim(1e-12)(inverse))
        exact &= ~smooth
    quantiles[exact] = -special.stdtrit(df[exact], tail)
    return quantiles


def chi2_quantile(level: float, degrees: int, noncentrality: float = 0.0) -> float:
    """A quantile of the chi-squared distribution."""
    if noncentrality == 0:
        return float(special.chdtri(degrees, 1 - level))
    if noncentrality > 1e8:  # Beyond SciPy's series. The variable is (sqrt(that) + Z)^2 + a central one.
        return float((math.sqrt(noncentrality) + special.ndtri(level)) ** 2 + degrees - 1)
    return float(special.chndtrix(level, degrees, noncentrality))
