"""Fewer weighted rows with the same cross-products. cpp/design/compression.h has the method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arrays import code_integers
from ._columns import Codes, Floats

# One row in this many, and at least so many rows, carry the pooled ones.
_CARRIER_STEP = 8
_LEAST_CARRIERS = 1024


class Compression(NamedTuple):
    """What a design on compressed rows knows of the rows as they were."""

    num_rows: int
    log_weights: float
    # By term: Z in some rows among which the random effects' variance is largest. None if none are known.
    extremes: list[Floats] | None
    had_weights: bool

    def largest_ratio(self, roots: Sequence[Floats]) -> float:
        """As `Diagnostics.rho`, or NaN."""
        if self.extremes is None:
            return math.nan
        variances = [((Z @ root) ** 2).sum(axis=1) for Z, root in zip(self.extremes, roots, strict=True)]
        return float(np.max(sum(variances)))


def compress_in_place(
    keys: Sequence[Codes], columns: list[Floats], num_local: int, weights: Floats
) -> Floats:
    """Compress the rows that agree in all `keys`, which may be -1. Spent rows get weight 0.

    Returns the triangular factor of the pooled rows, in the columns after the first `num_local`.
    """
    if not len(weights):
        return np.zeros((0, len(columns) - num_local))
    cells, num_cells = np.zeros(len(weights), np.int32), 1
    for key in keys:
        pairs = np.multiply(cells, int(key.max()) + 2, dtype=np.int64)
        pairs += key
        grouping, _ = code_integers(pairs, 1)
        cells, num_cells = grouping.codes, grouping.num_levels
    return _native.compress_cells(cells, num_cells, columns, num_local, weights)


def pooled(factors: Sequence[Floats]) -> Floats:
    """The triangular factor of several matrices, one under the other."""
    stacked = np.vstack(factors)
    stacked = stacked[stacked.any(axis=1)]
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) > stacked.shape[1] else stacked


class Carriers:
    """Puts pooled rows back among the others.

    A row (w, x) that becomes the two rows (w / 2, x + d) and (w / 2, x - d) adds w d d' to the
    cross-products and changes nothing else. Many rows share the load, so that columns keep their range,
    by which the rank check tells a large mean from aliasing.
    """

    def __init__(self, weights: Floats, num_pooled: int) -> None:
        size = len(weights)
        wanted = max(min(size, max(size // _CARRIER_STEP, _LEAST_CARRIERS)), num_pooled) if num_pooled else 0
        # Where there are more pooled rows than others, a row is chosen several times.
        chosen = np.arange(wanted) * size // max(wanted, 1)
        self._copies = np.maximum(2 * np.bincount(chosen, minlength=size), 1)
        repeat = np.arange(wanted) - np.searchsorted(chosen, chosen)
        self._places = np.cumsum(self._copies)[chosen] - self._copies[chosen] + 2 * repeat
        self.weights: Floats = self.repeated(weights / self._copies)
        self._carried = np.arange(wanted) % max(num_pooled, 1)
        self._load = np.bincount(self._carried, 2 * self.weights[self._places], num_pooled)

    def repeated(self, values: NDArray[Any]) -> NDArray[Any]:
        """A column in which the pooled rows have no part."""
        return np.repeat(values, self._copies)

    def loaded(self, values: Floats, of_pooled: Floats) -> Floats:
        """A column, given its entry in each pooled row."""
        column = self.repeated(values)
        deviations = (of_pooled / np.sqrt(self._load))[self._carried]
        column[self._places] += deviations
        column[self._places + 1] -= deviations
        return column
