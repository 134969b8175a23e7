"""Fewer weighted rows with the same cross-products. cpp/design/compression.h has the method."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import check_count, real_array
from ..._common.keywords import refuses_unknown
from ..._common.types import AnyArray, Floats, Positions
from ..._errors import LmmError
from .. import _native
from .._input.grouping import Grouping
from .._input.reading import read_vector

# One row in this many, and at least so many rows, carry the pooled ones.
_CARRIER_STEP = 8
_LEAST_CARRIERS = 1024


@refuses_unknown
class Compression(NamedTuple):
    """What a design on compressed rows knows of the rows as they were.

    Attributes:
        num_rows: How many they were.
        log_weights: The sum of the logarithms of their weights.
        extremes: By term, Z in some rows among which the random effects' variance is largest. Without them
            `Diagnostics.rho` is NaN.
        had_weights: Whether they had weights.
    """

    num_rows: int
    log_weights: float = 0.0
    extremes: list[Floats] | None = None
    had_weights: bool = False


def largest_ratio(compression: Compression, roots: Sequence[Floats]) -> float:
    """As `Diagnostics.rho`, or NaN."""
    if compression.extremes is None:
        return math.nan
    variances = [((Z @ root) ** 2).sum(axis=1) for Z, root in zip(compression.extremes, roots, strict=True)]
    return float(np.max(sum(variances)))


def check_compression(compression: Compression | None, weights: Floats | None, least: int = 1) -> None:
    """Refuse what cannot describe compressed rows that stand for at least so many."""
    if compression is None:
        return
    if not isinstance(compression, Compression):
        raise LmmError(f"compression must be a Compression, not {type(compression).__name__}.")
    check_count(compression.num_rows, "A compression's num_rows", least)
    if not np.isfinite(real_array(compression.log_weights, "A compression's log_weights")).all():
        raise LmmError(f"A compression's log_weights must be finite, not {compression.log_weights}.")
    if weights is None:
        raise LmmError("Compressed rows stand for others through their weights. Give those too.")


@refuses_unknown
@dataclass(eq=False)
class CompressedRows:
    """Weighted rows and pooled rows, which together have the cross-products of the rows that were given.

    Attributes:
        sources: For each weighted row, a given row of its cell, whose labels it takes.
        columns: Those of the weighted rows.
        weights: Theirs.
        pool: Rows of weight 1 that belong to no cell, in the columns that are not local. They are zero in
            the others, and in a column of ones.
    """

    sources: Positions
    columns: list[Floats]
    weights: Floats
    pool: Floats

    def spread_pool(self) -> None:
        """Move the pooled rows into the weighted ones, which a `Design` or a `Shard` can then take."""
        # A row (w, x) that becomes the two rows (w / 2, x + d) and (w / 2, x - d) adds w d d' to the
        # cross-products and changes nothing else. Many rows share the load, so that columns keep their range,
        # by which the rank check tells a large mean from aliasing.
        size, num_pooled = len(self.weights), len(self.pool)
        wanted = max(min(size, max(size // _CARRIER_STEP, _LEAST_CARRIERS)), num_pooled) if num_pooled else 0
        # Where there are more pooled rows than others, a row is chosen several times.
        chosen = np.arange(wanted) * size // max(wanted, 1)
        copies = np.maximum(2 * np.bincount(chosen, minlength=size), 1)
        repeat = np.arange(wanted) - np.searchsorted(chosen, chosen)
        places = np.cumsum(copies)[chosen] - copies[chosen] + 2 * repeat
        self.weights = np.repeat(self.weights / copies, copies)
        carried = np.arange(wanted) % max(num_pooled, 1)
        load = np.bincount(carried, 2 * self.weights[places], num_pooled)
        num_local = len(self.columns) - self.pool.shape[1]
        for j in range(len(self.columns)):  # One at a time, to save memory.
            column = self.columns[j] = np.repeat(self.columns[j], copies)
            if j >= num_local:
                deviations = (self.pool[:, j - num_local] / np.sqrt(load))[carried]
                column[places] += deviations
                column[places + 1] -= deviations
        self.sources, self.pool = np.repeat(self.sources, copies), self.pool[:0]


@refuses_unknown
def compress_rows(
    keys: Sequence[ArrayLike],
    columns: Iterable[ArrayLike],
    weights: ArrayLike,
    *,
    num_local: int = 0,
    pools: Sequence[Floats] = (),
) -> CompressedRows:
    """Replace each cell's rows by at most `num_local` + 1 weighted ones with the same cross-products.

    To merge results, give their rows one after the other, and their pools.

    Args:
        keys: An integer code for each row, for each grouping. The rows of a cell agree in all.
        columns: The distinct columns of each Z, of X and y, without those of ones. The local ones come first.
        weights: Positive precision weights.
        num_local: How many columns are local, which is to say in a Z.
        pools: The pooled rows of earlier results.
    """
    check_count(num_local, "num_local", 0)
    size = np.size(weights)
    left = read_vector(weights, "weights", size)
    copies = [read_vector(column, f"Column {j}", size) for j, column in enumerate(columns)]
    codes = [np.asarray(key) for key in keys]
    if left.min(initial=1) <= 0:
        raise LmmError(f"The weight of row {left.argmin()} is {left.min():g}. Weights must be positive.")
    if any(
        key.shape != (size,)
        or key.dtype.kind not in "iu"
        or key.min(initial=0) < -1
        or key.max(initial=0) >= 2**31
        for key in codes
    ):
        raise LmmError(f"Each key must have a code from -1 to 2^31 - 1 for each of the {size} rows.")
    if num_local > len(copies) or any(np.shape(pool)[1:] != (len(copies) - num_local,) for pool in pools):
        raise LmmError(f"Of {len(copies)} columns, a pool must have all but the {num_local} local ones.")
    if size:
        cells = _cells_of(codes, size)
        # It works in place, and gives a spent row the weight 0.
        pool = _native.compress_cells(cells.codes, cells.num_levels, copies, num_local, left)
    else:
        pool = np.zeros((0, len(copies) - num_local))
    sources = np.flatnonzero(left > 0)
    for j in range(len(copies) if len(sources) < size else 0):
        copies[j] = copies[j][sources]
    return CompressedRows(sources, copies, left[sources], _pooled([*pools, pool]))


def _cells_of(keys: Sequence[AnyArray], size: int) -> Grouping:
    """The rows that agree in all keys, which may be -1."""
    cells = Grouping(np.zeros(size, np.int32), 1)
    for key in keys:
        pairs = np.multiply(cells.codes, int(key.max()) + 2, dtype=np.int64)
        pairs += key.astype(np.int32, copy=False)
        cells, _ = Grouping.from_labels(pairs, 1)
    return cells


def _pooled(factors: Sequence[Floats]) -> Floats:
    """The triangular factor of several matrices, one under the other."""
    stacked = np.vstack(factors)
    stacked = stacked[stacked.any(axis=1)]
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) > stacked.shape[1] else stacked
