"""The largest of correlated t statistics that share one estimate of their scale, as in Dunnett's method.

The tail of the normal maximum is found once, on a grid, and then serves every value and every df. Unlike one
less a distribution function, it keeps its relative accuracy where it is small.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .ranges import Studentized
from .types import Floats

# The tail underflows beyond the last.
_LIMITS = np.concatenate([np.arange(0, 6, 0.05), np.arange(6, 37, 0.5)])
_SAMPLED_LIMITS = np.concatenate([np.arange(0, 5, 0.25), [5, 6, 7, 9, 12, 16, 21, 28, 37]])
_NEGATIVE_LIMITS = np.arange(-6, 0, 0.25)
_FACTOR_STEP, _FACTOR_REACH = 0.1, 8.5
# A larger loading makes the integrand too sharp for that step.
_MOST_LOADING = 0.98
_NEGLIGIBLE_CORRELATION = 1e-7
_LOG2_DRAWS = 15


def studentized_maximum(correlation: Floats, *, two_sided: bool) -> Studentized:
    """The distribution of the largest t, or with `two_sided` of the largest |t|.

    Correlations of the form a_i a_j, as of independent means against one control, need only one integral.
    For any others, that of the nearest such form is corrected by a ratio of two seeded simulations.
    """
    limits, sampled = (
        each if two_sided else np.concatenate([_NEGATIVE_LIMITS, each]) for each in (_LIMITS, _SAMPLED_LIMITS)
    )
    loadings = _loadings(correlation)
    nearest = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    tail = _one_factor_tail(limits, loadings, two_sided)
    if np.abs(correlation - nearest).max() > _NEGLIGIBLE_CORRELATION:
        wanted, known = _union_shares([correlation, nearest], sampled, two_sided)
        tail *= CubicSpline(sampled, wanted / known)(limits)
    single = (1 + two_sided) * special.ndtr(-limits)
    return Studentized(limits, tail.clip(single, np.minimum(len(loadings) * single, 1.0)), rate=1.0)


def _loadings(correlation: Floats) -> Floats:
    """The a whose products a_i a_j are nearest to the correlations, by damped least squares in each."""
    between = correlation - np.eye(len(correlation))
    values, vectors = np.linalg.eigh(between)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0.0))
    for _ in range(200):
        others = np.maximum(loadings @ loadings - loadings**2, _NEGLIGIBLE_CORRELATION)
        loadings = ((loadings + between @ loadings / others) / 2).clip(-_MOST_LOADING, _MOST_LOADING)
    return np.asarray(loadings)


def _one_factor_tail(limits: Floats, loadings: Floats, two_sided: bool) -> Floats:
    """Given a common factor F, the values a_i F + sqrt(1 - a_i^2) e_i are independent."""
    reach = round((_FACTOR_REACH + limits.max() * np.abs(loadings).max()) / _FACTOR_STEP)
    factor = _FACTOR_STEP * np.arange(-reach, reach + 1)
    log_within = np.zeros((len(limits), len(factor)))
    for loading, number in zip(*np.unique(loadings.round(10), return_counts=True), strict=True):
        sd = np.sqrt(1 - loading**2)
        beyond = special.ndtr((loading * factor - limits[:, None]) / sd)
        log_within += special.xlog1py(number, -np.minimum(beyond + two_sided * beyond[:, ::-1], 1.0))
    return np.asarray(-np.expm1(log_within) @ np.exp(-(factor**2) / 2) * _FACTOR_STEP / np.sqrt(2 * np.pi))


def _union_shares(correlations: list[Floats], limits: Floats, two_sided: bool) -> Floats:
    """For each matrix and limit, the tail over Bonferroni's bound, all from the same random numbers.

    That is the mean of 1 / (the number of values beyond the limit), given that a random one of them is.
    """
    from scipy.stats import qmc

    size = len(correlations[0])
    uniform = qmc.Sobol(size + 2, seed=0).random_base2(_LOG2_DRAWS).clip(2.0**-31)
    rows, chosen = np.arange(len(uniform)), (uniform[:, 1] * size).astype(np.intp)
    normal, shares = special.ndtri(uniform[:, 2:]), np.empty((len(correlations), len(limits)))
    for own, correlation in zip(shares, correlations, strict=True):
        values, vectors = np.linalg.eigh(correlation)
        free, slopes = normal @ (vectors * np.sqrt(values.clip(0)) @ vectors.T), correlation[chosen]
        free -= slopes * free[rows, chosen, None]
        for at, limit in enumerate(limits):
            drawn = free - slopes * special.ndtri(uniform[:, :1] * special.ndtr(-limit))
            number = np.count_nonzero((np.abs(drawn) if two_sided else drawn) >= limit, axis=1)
            own[at] = np.mean(1 / np.maximum(number, 1))
    return shares
