"""Private, finite copies of the vectors and matrices that callers give."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.types import AnyArray, Codes, Floats, MatrixLike, Sparse, frozen
from ..._errors import LmmError
from .._memory import require_room
from .columns import Columns, Indicators, copy_columns


def _finite_copies(columns: list[AnyArray], name: str, threads: int | None) -> list[Floats]:
    copies, finite = copy_columns(columns, threads)
    if not all(finite):
        position = finite.index(False)
        row = int(np.argmin(np.isfinite(copies[position])))
        where = f"row {row}" if len(columns) == 1 else f"row {row} of column {position}"
        raise LmmError(
            f"{name} is {copies[position][row]} in {where}. Drop or mend the rows that are not finite."
        )
    return copies


def read_vector(values: ArrayLike | Columns, name: str, num_rows: int, threads: int | None = None) -> Floats:
    """A finite copy with a value for each row. `Columns` are not copied."""
    if isinstance(values, Columns):
        if (shape := (values.num_rows, values.num_columns)) != (num_rows, 1):
            raise LmmError(f"{name} has shape {shape}. Give one value for each of the {num_rows} rows.")
        column = values.column(0)
        if (
            getattr(column, "dtype", None) != np.float64
            or column.shape != (num_rows,)
            or not column.flags.c_contiguous
        ):
            raise LmmError(f"The column of {name} must be a contiguous float64 vector of {num_rows} numbers.")
        return column
    array = real_array(values, name)
    if array.shape not in ((num_rows,), (num_rows, 1)):
        raise LmmError(f"{name} has shape {array.shape}. Give one value for each of the {num_rows} rows.")
    return _finite_copies([array.reshape(num_rows)], name, threads)[0]


def read_vectors(values: MatrixLike, name: str, num_rows: int) -> Floats:
    """A finite copy of a vector, or of a dense or SciPy sparse matrix with its columns as contiguous rows."""
    given: Any = values if hasattr(values, "tocsr") else real_array(values, name)
    if len(given.shape) not in (1, 2) or given.shape[0] != num_rows:
        raise LmmError(f"{name} has shape {given.shape}. Give a row for each of the {num_rows} observations.")
    require_room(math.prod(given.shape), f"A dense copy of {name}", "Give fewer columns at a time.")
    array = real_array(given.toarray(), name) if hasattr(given, "tocsr") else given
    vectors = np.array(array.T, dtype=np.float64, order="C")
    if not (finite := np.isfinite(vectors)).all():
        row = np.argwhere(~finite)[0][-1]
        raise LmmError(f"{name} is {vectors[~finite][0]} in row {row}. Mend the entries that are not finite.")
    return vectors


def read_matrix(values: MatrixLike | Columns, name: str, threads: int | None = None) -> Columns:
    """A finite copy of a dense or SciPy sparse matrix. A vector is one column."""
    if isinstance(values, Columns):
        return values
    if hasattr(values, "tocsr"):
        return _read_sparse(values, name)
    array = real_array(values, name)
    if array.ndim not in (1, 2):
        raise LmmError(f"{name} has shape {array.shape}. Give a matrix with a row for each observation.")
    _require_room_for(name, len(array), array.shape[1] if array.ndim == 2 else 1, array.size)
    columns = [array] if array.ndim == 1 else list(array.T)
    return Columns(
        len(array), len(columns), dict(enumerate(map(frozen, _finite_copies(columns, name, threads))))
    )


def _require_room_for(name: str, num_rows: int, num_columns: int, stored: float) -> None:
    work = f"{name}, of {num_rows:,} rows and {num_columns:,} columns, with its cross-products"
    require_room(stored + num_columns**2, work, "Use fewer columns or rows.")


def _read_sparse(matrix: Sparse, name: str) -> Columns:
    """Columns that are mostly filled become dense. The j-th entries of the others' rows are one part."""
    if matrix.ndim != 2:
        raise LmmError(f"{name} has shape {matrix.shape}. Give a matrix with a row for each observation.")
    num_rows, num_columns = map(int, matrix.shape)
    _require_room_for(name, num_rows, num_columns, num_rows + 2 * matrix.nnz)
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    if not np.isfinite(real_array(rows.data, name)).all():
        raise LmmError(f"{name} has entries that are not finite. Drop or mend those rows.")
    is_dense = np.bincount(rows.indices, minlength=num_columns) > num_rows / 4
    dense = {int(j): rows[:, [j]].toarray().ravel().astype(np.float64) for j in np.flatnonzero(is_dense)}
    rows.data[is_dense[rows.indices]] = 0
    rows.eliminate_zeros()
    lengths, parts = np.diff(rows.indptr), []
    _require_room_for(name, num_rows, num_columns, num_rows / 2 * int(lengths.max(initial=0)))
    for place in range(lengths.max(initial=0)):
        present = lengths > place
        entries = rows.indptr[:-1][present] + place
        codes, values = np.full(num_rows, -1, np.int32), np.ones(num_rows)
        codes[present], values[present] = rows.indices[entries], rows.data[entries]
        parts.append(Indicators(0, frozen(codes), None if (values == 1).all() else frozen(values)))
    return Columns(num_rows, num_columns, {j: frozen(column) for j, column in dense.items()}, tuple(parts))


def read_weights(given: ArrayLike | Columns | None, num_rows: int, threads: int | None) -> Floats | None:
    if given is None:
        return None
    weights = read_vector(given, "weights", num_rows, threads)
    if weights.min(initial=1) <= 0:
        raise LmmError(
            f"The weight of row {weights.argmin()} is {weights.min():g}. Weights must be positive: "
            "drop the rows that should not count."
        )
    return weights


def read_codes(values: ArrayLike, name: str, num_rows: int, allowed: range) -> Codes:
    """A copy with a whole number for each row."""
    codes = real_array(values, name)
    with np.errstate(invalid="ignore"):
        is_allowed = (codes >= allowed.start) & (codes < allowed.stop) & (codes % 1 == 0)
    if codes.shape != (num_rows,) or not is_allowed.all():
        raise LmmError(
            f"{name} must be {num_rows:,} whole numbers from {allowed.start} to {allowed.stop - 1}."
        )
    return codes.astype(np.int32)
