"""P-values and intervals that hold for a whole family of comparisons."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from .._common.distributions import t_quantile
from .._common.maxima import studentized_maximum
from .._common.ranges import studentized_range
from .._common.types import Floats, Positions
from .._errors import LmmError
from .tables import limits

_MOST_FOR_DUNNETT = 500


def adjusted(
    table: pd.DataFrame, num_families: int, adjust: str, level: float, side: int = 0
) -> pd.DataFrame:
    """By `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`.

    The table has family after family, and each is of those of its rows that have a test.
    """
    if adjust == "none":
        return table
    t, df, p = (table[name].to_numpy().reshape(num_families, -1) for name in ("t", "df", "p"))
    sizes = np.maximum(np.sum(~np.isnan(p), axis=1, keepdims=True), 1)
    joint, quantile = np.minimum(sizes * p, 1.0), np.empty(p.shape)
    if adjust == "holm":
        order = np.argsort(p, axis=1)  # NaN comes last
        steps = np.take_along_axis(p, order, axis=1) * (sizes - np.arange(p.shape[1]))
        np.put_along_axis(joint, order, np.minimum(np.maximum.accumulate(steps, axis=1), 1.0), axis=1)
    for size in np.unique(sizes).tolist():
        own = np.broadcast_to(sizes == size, p.shape)
        if adjust == "tukey" and size > 1:
            # k means have k (k - 1) / 2 pairs. As in emmeans, k need not be whole.
            distribution = studentized_range((1 + math.sqrt(1 + 8 * size)) / 2)
            joint[own] = distribution.tail(math.sqrt(2) * np.abs(t[own]), df[own])
            quantile[own] = distribution.quantile(1 - level, df[own]) / math.sqrt(2)
        else:
            quantile[own] = t_quantile((1 - level) / (size if side else 2 * size), df[own])
    return _with(table, joint.ravel(), quantile.ravel(), side)


def by_dunnett(
    table: pd.DataFrame, num_families: int, covariance: Callable[[Positions], Floats], level: float, side: int
) -> pd.DataFrame:
    """By the multivariate t distribution, at each row's own df. `covariance` gives that of some rows."""
    t, df, p = (table[name].to_numpy(copy=True) for name in ("t", "df", "p"))
    quantile = t_quantile((1 - level) / (1 if side else 2), df)
    alike: dict[bytes, tuple[Floats, list[int]]] = {}  # Balanced families share one distribution.
    for family in np.arange(len(table)).reshape(num_families, -1):
        rows = family[np.isfinite(t[family]) & ~np.isnan(p[family])]
        if len(rows) > _MOST_FOR_DUNNETT:
            raise LmmError(
                f"A family has {len(rows):,} comparisons, and Dunnett's method takes at most "
                f"{_MOST_FOR_DUNNETT}. Use adjust='holm', or choose fewer with at=."
            )
        if len(rows) > 1:
            matrix = covariance(rows)
            sd = np.sqrt(matrix.diagonal())
            correlation = (matrix / sd / sd[:, None]).round(9) + 0.0
            alike.setdefault(correlation.tobytes(), (correlation, []))[1].extend(rows)
    for correlation, own in alike.values():
        distribution = studentized_maximum(correlation, two_sided=not side)
        p[own] = distribution.tail(side * t[own] if side else np.abs(t[own]), df[own])
        quantile[own] = distribution.quantile(1 - level, df[own])
    return _with(table, p, quantile, side)


def _with(table: pd.DataFrame, p: Floats, quantile: Floats, side: int) -> pd.DataFrame:
    return table.assign(p=p, **limits(table["estimate"].to_numpy(), quantile * table["se"].to_numpy(), side))
