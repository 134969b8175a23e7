"""The range of normal values, for whole tables at once. SciPy's takes milliseconds for each entry."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline

from .types import Floats

_WIDEST = 54.0  # The tail of the range underflows beyond this.
_VALUES_AT_ONCE = 4096
_STEP = 0.1
_GRID = _STEP * np.arange(-90, 91)


def range_tail(values: Floats, count: float) -> Floats:
    """P(range > value): the largest is at z, and not all the others are above z - value."""
    tails = np.empty(len(values))
    for first in range(0, len(values), _VALUES_AT_ONCE):
        q = np.minimum(values[first : first + _VALUES_AT_ONCE, None], 60.0)
        z = q / 2 + _GRID
        below = special.ndtr(z)
        some = -special.expm1(special.xlog1py(count - 1, -np.minimum(special.ndtr(z - q) / below, 1.0)))
        tails[first : first + len(q)] = (np.exp(-(z**2) / 2) * below ** (count - 1) * some).sum(axis=1)
    tails *= count * _STEP / np.sqrt(2 * np.pi)
    return tails.clip(max=1.0)


@lru_cache(maxsize=64)
def range_quantile(level: float, count: int) -> float:
    """The value that the range stays below with this probability."""
    return float(optimize.brentq(lambda q: range_tail(np.array([q]), count)[0] - (1 - level), 0, 60))


class Studentized:
    """A statistic of standard normal values, over an independent estimate of their sd.

    It is given by its `tail` at some `values`, which far out falls as exp(-`rate` value^2 / 2).
    """

    def __init__(self, values: Floats, tail: Floats, rate: float) -> None:
        self._log_tail, self._rate = CubicSpline(values[tail > 1e-300], np.log(tail[tail > 1e-300])), rate

    def tail(self, q: Floats, df: Floats) -> Floats:
        """The probability of exceeding q."""
        tails, known = np.where(np.isinf(q), 0.0, np.nan), np.flatnonzero(np.isfinite(q) & ~np.isnan(df))
        for first in range(0, len(known), _VALUES_AT_ONCE):
            block = known[first : first + _VALUES_AT_ONCE]
            tails[block] = self._tail(q[block, None], df[block, None])
        return tails

    def quantile(self, tail: float, df: Floats) -> Floats:
        """What is exceeded with the probability `tail`."""
        known = ~np.isnan(df)
        inverses, positions = np.unique(1 / np.minimum(df[known], 1e12), return_inverse=True)
        is_many = len(inverses) > 64 and inverses[-1] - inverses[0] > 1e-12
        nodes = np.linspace(inverses[0] ** 0.25, inverses[-1] ** 0.25, 64) ** 4 if is_many else inverses
        if len(nodes) > 64:
            nodes, positions = nodes[:1], np.zeros_like(positions)
        low, high = np.full(len(nodes), -60.0), np.full(len(nodes), 60.0)
        for _ in range(48):
            middle = (low + high) / 2
            is_short = self.tail(np.sinh(middle), 1 / nodes) > tail
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        quantiles = np.full(len(df), np.nan)
        quantiles[known] = np.sinh(CubicSpline(nodes, low)(inverses) if is_many else low)[positions]
        return quantiles

    def _tail(self, q: Floats, df: Floats) -> Floats:
        # The trapezoid rule in u = log(sd), whose density is proportional to exp(df (u - (e^2u - 1) / 2)).
        # The integrand peaks near u = -log(1 + rate q^2 / df) / 2, with the same shape whatever q.
        df = np.minimum(df, 1e12)
        width = 1 / np.sqrt(df)
        first, last = np.arcsinh(-8 * width - 30 / df), np.arcsinh(10 * np.minimum(width, 0.5))
        nodes = np.sinh(first + (last - first) * np.linspace(0, 1, 240))
        spacing = np.sqrt(1 + nodes**2)
        u = nodes - np.log1p(self._rate * np.maximum(q, 0) ** 2 / df) / 2
        log_range = self._log_tail(np.clip(q * np.exp(u), *self._log_tail.x[[0, -1]]))
        above = np.sum(spacing * np.exp(df * (u - np.expm1(2 * u) / 2) + log_range), axis=1)
        whole = np.sum(spacing * np.exp(df * (nodes - np.expm1(2 * nodes) / 2)), axis=1)
        return np.asarray(np.minimum(above / whole, 1.0))


@lru_cache(maxsize=16)
def studentized_range(k: float) -> Studentized:
    """The distribution for k means."""
    widths = np.concatenate([np.arange(0, 12, 0.02), np.arange(12, _WIDEST, 0.25)])
    return Studentized(widths, range_tail(widths, k), rate=0.5)
