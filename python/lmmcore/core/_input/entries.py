"""A term's part of the rows, where a row may have several levels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._common.checks import real_array
from ..._common.types import AnyArray, Floats, MatrixLike, Positions, Sparse, frozen
from ..._errors import LmmError
from .._memory import require_room
from .columns import Columns
from .grouping import Grouping

Starts = NDArray[np.int64]

# A matrix with more than this share of its entries filled keeps its zeros, and is multiplied as a dense one.
_FULL_SHARE = 0.25


class Entries(NamedTuple):
    """Entry j adds `Z[j]` times the effects of the level `grouping.codes[j]` to its row.

    Attributes:
        starts: Row i has the entries `starts[i]` to `starts[i + 1] - 1`. None if each row has one.
        grouping: The level of each entry.
        Z: A row for each entry.
    """

    starts: Starts | None
    grouping: Grouping
    Z: Columns


def read_starts(given: ArrayLike, num_entries: int, name: str) -> Starts:
    """A checked copy."""
    starts = real_array(given, "starts")
    is_vector = starts.ndim == 1 and len(starts) > 0 and starts.dtype.kind in "iu"
    if not is_vector or starts[0] != 0 or starts[-1] != num_entries or (starts[1:] < starts[:-1]).any():
        raise LmmError(
            f"starts of {name!r} must be whole numbers that ascend from 0 to the number of entries, "
            f"{num_entries:,}: one for each row, and one more."
        )
    return frozen(starts.astype(np.int64))


def entries_of_rows(starts: Starts, rows: AnyArray) -> tuple[Starts, Positions]:
    """The starts of some rows on their own, and the entries that they have."""
    lengths = np.diff(starts)[rows]
    own = np.concatenate([[0], np.cumsum(lengths)])
    return own, np.arange(own[-1]) + np.repeat(starts[rows] - own[:-1], lengths)


def sum_by_row(starts: Starts | None, values: Floats) -> Floats:
    """Along the last axis, which has a value for each entry."""
    if starts is None:
        return values
    sums, is_filled = np.zeros((*values.shape[:-1], len(starts) - 1)), starts[1:] > starts[:-1]
    sums[..., is_filled] = np.add.reduceat(values, starts[:-1][is_filled], axis=-1)
    return sums


def as_sparse(entries: Entries, values: Floats) -> Sparse:
    """Rows x levels, from a value for each entry of a term with starts."""
    from scipy import sparse

    starts, grouping, _ = entries
    assert starts is not None
    matrix = sparse.csr_matrix(
        (values, grouping.codes, starts), (len(starts) - 1, grouping.num_levels), copy=True
    )
    matrix.sum_duplicates()
    return matrix


def read_matrix_entries(given: MatrixLike, name: str) -> Entries:
    """Each column is a level."""
    from scipy import sparse

    what = f"The matrix of {name!r}"
    matrix: Any = given if sparse.issparse(given) else real_array(given, what)
    if len(matrix.shape) != 2 or matrix.shape[1] < 2:
        raise LmmError(
            f"{what} has shape {matrix.shape}. Give a row for each observation, and two or more columns."
        )
    num_rows, num_levels = matrix.shape
    if sparse.issparse(matrix):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
    values = (
        real_array(matrix.data, what) if sparse.issparse(matrix) else matrix.astype(np.float64, copy=False)
    )
    if not np.isfinite(values).all():
        raise LmmError(f"{what} has entries that are not finite. Drop or mend those rows.")
    if not (num_filled := np.count_nonzero(values)):
        raise LmmError(f"{what} is zero in every row. Take the term out of the model.")
    require_room(3 * min(num_rows * num_levels, num_filled / _FULL_SHARE), what, "Use fewer columns or rows.")
    if num_filled > max(_FULL_SHARE * num_levels, 1) * num_rows:
        values = np.array(
            matrix.toarray() if sparse.issparse(matrix) else values, np.float64, order="C"
        ).ravel()
        starts, codes = (
            np.arange(num_rows + 1) * num_levels,
            np.tile(np.arange(num_levels, dtype=np.int32), num_rows),
        )
    else:
        rows = sparse.csr_matrix(matrix if sparse.issparse(matrix) else values, dtype=np.float64)
        rows.eliminate_zeros()
        starts, codes, values = rows.indptr, rows.indices.astype(np.int32), np.array(rows.data)
    return Entries(
        starts.astype(np.int64),
        Grouping(frozen(codes), num_levels),
        Columns(len(values), 1, {0: frozen(values)}),
    )
