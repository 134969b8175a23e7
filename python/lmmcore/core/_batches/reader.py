"""A matrix of responses, weights or predictors, read a block of columns at a time and never copied whole."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.tasks import is_dask
from ..._common.types import AnyArray, Floats, Sliceable
from ..._errors import LmmError
from ..._wording import show

# The most that is read ahead to finish a stored array's chunks.
_BYTES_AHEAD = 2**25


class ColumnReader:
    """Anything with a 2-D shape and slices: an array, a memory map, a table, an HDF5, Zarr or Dask array.

    `name` is that of the argument, and `noun` what a column is.
    """

    def __init__(self, given: Sliceable | ArrayLike, name: str, noun: str) -> None:
        if hasattr(given, "tocsr"):
            raise LmmError(f"{name} is a sparse matrix. Give a dense one, with NaN for what is missing.")
        self.name, self.labels = name, _column_labels(given)
        is_sliced = hasattr(given, "shape") and not isinstance(given, memoryview)
        self.matrix: Any = _unwrapped(given, name) if is_sliced else real_array(given, name)
        shape = tuple(self.matrix.shape)
        if len(shape) != 2 or not shape[1]:
            raise LmmError(
                f"{name} has shape {shape}. Give a matrix with a row for each observation and a column for "
                f"each {noun}."
            )
        self.num_rows: int = shape[0]
        self.count: int = shape[1]
        self._first, self._ahead = 0, np.empty((0, 0))

    def require_rows(self, *allowed: int) -> None:
        """Refuse any other number of rows."""
        if self.num_rows not in allowed:
            wanted = " or ".join(f"{number:,}" for number in dict.fromkeys(allowed))
            advice = " It may need transposing." if self.count in allowed else ""
            raise LmmError(f"{self.name} has {self.num_rows:,} rows, but the model has {wanted}.{advice}")

    def require_like(self, other: ColumnReader) -> None:
        """Refuse another shape, or other names of the columns."""
        shape, wanted = (self.num_rows, self.count), (other.num_rows, other.count)
        if shape != wanted:
            raise LmmError(f"{self.name} has shape {shape}, but {other.name} has {wanted}. Give the same.")
        for own, theirs in zip(
            *(() if each is None else each for each in (self.labels, other.labels)), strict=False
        ):
            if own is not theirs and own != theirs:
                raise LmmError(
                    f"{self.name} has the column {show(own)} where {other.name} has {show(theirs)}. Put them "
                    "in one order, or give an array to match them by position."
                )

    def columns(self, block: slice) -> AnyArray:
        """Those of the block, of any real type, with NaN for a gap. It may be the caller's memory."""
        if block.start < self._first or block.stop > self._first + self._ahead.shape[1]:
            self._ahead = np.empty((0, 0))  # The old columns go before the new ones come.
            self._first, self._ahead = block.start, self._read(slice(block.start, self._end_of_chunk(block)))
        return self._ahead[:, block.start - self._first : block.stop - self._first]

    def transposed(self, block: slice) -> Floats:
        """A new array with a row for each column of the block."""
        return np.array(self.columns(block).T, np.float64, order="C")

    def _end_of_chunk(self, block: slice) -> int:
        """A stored array decodes a whole chunk for any part of it."""
        chunks = getattr(self.matrix, "chunks", None)
        if not isinstance(chunks, tuple) or len(chunks) != 2:
            return int(block.stop)
        if isinstance(chunks[1], tuple):
            ends = np.cumsum(chunks[1])
            end = ends[np.searchsorted(ends, block.stop)]
        else:
            end = -(-block.stop // chunks[1]) * chunks[1]
        most = block.start + _BYTES_AHEAD // max(self.num_rows * self.matrix.dtype.itemsize, 1)
        return int(max(block.stop, min(end, most, self.count)))

    def _read(self, block: slice) -> AnyArray:
        matrix, name = self.matrix, self.name
        if hasattr(matrix, "iloc"):
            part = matrix.iloc[:, block]
            dtypes = part.dtypes.drop_duplicates()
            for label, dtype in dtypes.items():
                if dtype.kind not in "fiub":
                    raise LmmError(
                        f"{name} must hold real numbers, but its column {label!r} has type {dtype}."
                    )
            is_plain = len(dtypes) == 1 and isinstance(dtypes.iloc[0], np.dtype)
            part = part.to_numpy() if is_plain else part.to_numpy(np.float64, na_value=np.nan)
        elif hasattr(matrix, "column_names"):
            part = np.column_stack([np.asarray(matrix.column(j)) for j in range(block.start, block.stop)])
        else:
            part = matrix[:, block].compute() if is_dask(matrix) else matrix[:, block]
        if np.ma.isMaskedArray(part):
            part = np.where(part.mask, np.nan, real_array(part.data, name))
        return real_array(part, name)


def _column_labels(given: Any) -> Sequence[Hashable] | None:
    if hasattr(given, "dims") and hasattr(given, "indexes"):  # an xarray
        return given.indexes.get(given.dims[-1]) if given.dims else None
    labels: Sequence[Hashable] | None = getattr(given, "column_names", None)
    return getattr(given, "columns", None) if labels is None else labels


def _unwrapped(given: Any, name: str) -> Any:
    if is_dask(given) and hasattr(given, "dims") and hasattr(given, "data"):
        given = given.data  # of an xarray
    if is_dask(given) and (not hasattr(given, "rechunk") or np.isnan(given.shape).any()):
        raise LmmError(
            f"{name} must be a Dask array of known shape. Call .compute_chunk_sizes() on an array, or "
            ".to_dask_array(lengths=True) on a DataFrame."
        )
    return given
