"""The range of independent standard normal variables.

SciPy's `studentized_range` integrates for each value in turn, which is too slow for thousands of pairs.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import optimize, special

from ..core._columns import Floats

_STEP, _VALUES_AT_ONCE = 0.1, 4096
_GRID = _STEP * np.arange(-90, 91)


def range_tail(values: Floats, count: int) -> Floats:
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
