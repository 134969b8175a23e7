"""Checks and private copies of what callers of the core give it."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LmmError
from .._wording import show
from ._arrays import code_integers, snapshot, widened
from ._columns import Columns, Floats, Grouping, Indicators
from ._memory import require_room


def _has_int128(values: Any) -> bool:
    """Whether it is a polars table or Series with that type, which NumPy lacks."""
    is_polars = type(values).__module__.startswith("polars")
    return is_polars and "Int128" in str([getattr(values, name, None) for name in ("dtype", "dtypes")])


def _as_array(values: Any, name: str) -> NDArray[Any]:
    if np.ma.is_masked(values) if hasattr(values, "mask") else False:
        raise LmmError(f"{name} has masked values. Drop those rows first.")
    if _has_int128(values):
        return np.array(values.rows() if hasattr(values, "rows") else values.to_list(), object)
    try:
        return np.asarray(values)
    except (TypeError, ValueError):
        raise LmmError(f"{name} is not a rectangular array.") from None


def real_array(values: Any, name: str) -> NDArray[Any]:
    """An array of real numbers, which may be the caller's own."""
    array = _as_array(values, name)
    if array.dtype == object and all(_is_number(item) or isinstance(item, bool) for item in array.flat):
        try:
            return array.astype(np.float64)
        except OverflowError:
            pass
    if array.dtype.kind not in "fiub":
        raise LmmError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    return widened(array) if array.itemsize > 8 else array


def _finite_copies(columns: list[NDArray[Any]], name: str, threads: int | None) -> list[Floats]:
    copies, finite = snapshot(columns, threads)
    if not all(finite):
        position = finite.index(False)
        row = int(np.argmin(np.isfinite(copies[position])))
        where = f"row {row}" if len(columns) == 1 else f"row {row} of column {position}"
        raise LmmError(
            f"{name} is {copies[position][row]} in {where}. Drop or mend the rows that are not finite."
        )
    return copies


def read_vector(values: Any, name: str, num_rows: int, threads: int | None = None) -> Floats:
    """A finite copy with a value for each row."""
    array = real_array(values, name)
    if array.shape not in ((num_rows,), (num_rows, 1)):
        raise LmmError(f"{name} has shape {array.shape}. Give one value for each of the {num_rows} rows.")
    return _finite_copies([array.reshape(num_rows)], name, threads)[0]


def read_vectors(values: Any, name: str, num_rows: int) -> Floats:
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


def read_matrix(values: Any, name: str, threads: int | None = None) -> Columns:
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
    return Columns(len(array), len(columns), dict(enumerate(_finite_copies(columns, name, threads))))


def _require_room_for(name: str, num_rows: int, num_columns: int, stored: float) -> None:
    work = f"{name}, of {num_rows:,} rows and {num_columns:,} columns, with its cross-products"
    require_room(stored + num_columns**2, work, "Use fewer columns or rows.")


def _read_sparse(matrix: Any, name: str) -> Columns:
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
        parts.append(Indicators(0, codes, None if (values == 1).all() else values))
    return Columns(num_rows, num_columns, dict(dense), tuple(parts))


def read_groups(groups: Any) -> tuple[Grouping, NDArray[Any]]:
    """Level codes, and the distinct labels in ascending order."""
    labels = _as_array(groups, "groups")
    if labels.dtype.kind == "f" and isinstance(groups, list | tuple) and labels.tolist() != list(groups):
        labels = np.array(groups, object)  # Large integers were rounded.
    if labels.ndim != 1:
        raise LmmError(f"groups has shape {labels.shape}. Give a vector with a label for each row.")
    require_room(1.5 * len(labels), f"The codes of {len(labels):,} group labels", "Use fewer rows.")
    if labels.dtype.kind in "iu" and labels.dtype != np.uint64:
        return code_integers(labels)
    try:
        levels, codes = np.unique(labels, return_inverse=True)
        is_missing = bool((levels != levels).any()) or (levels.dtype == object and None in levels.tolist())
    except (TypeError, ValueError, ArithmeticError):
        raise LmmError(
            "groups has missing labels, or labels of several types. Give numbers, or text."
        ) from None
    if is_missing:
        raise LmmError("groups has missing labels. Drop those rows first.")
    return Grouping(codes.astype(np.int32), len(levels)), levels


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    """NumPy counts its durations among the integers."""
    return isinstance(value, kind) and not isinstance(value, bool | np.timedelta64)


def positive_number(value: Any, name: str) -> float:
    """A number above zero, within the range of a double."""
    try:
        number = float(value) if _is_number(value) else math.nan
    except OverflowError:
        number = math.inf
    if not 0 < number < math.inf:
        raise LmmError(f"{name} must be a positive number, not {value!r}.")
    return number


def check_magnitudes(sizes: Any, name: str) -> None:
    """Refuse sizes other than 0 whose squares, times those of the data, would leave double precision."""
    sizes = np.abs(np.ravel(sizes))
    if len(extreme := sizes[(sizes > 1e100) | ((sizes < 1e-100) & (sizes > 0))]):
        raise LmmError(
            f"{name} has numbers of size {extreme[0]:.3g}. Rescale it to sizes between 1e-100 and 1e100."
        )


def read_sigma(sigma: Any) -> float | None:
    """A known residual standard deviation, or None."""
    if sigma is None:
        return None
    if not 1e-150 < (value := positive_number(sigma, "sigma")) < 1e150:
        raise LmmError(f"The square of sigma = {value:g} is beyond double precision. Rescale the response.")
    return value


def check_count(value: Any, name: str, least: int) -> None:
    """Refuse what is not a whole number of at least `least`."""
    if not _is_number(value, numbers.Integral) or value < least:
        raise LmmError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    """One of the options, given in any letter case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise LmmError(f"{name} must be {' or '.join(map(repr, options))}, not {show(value)}.")
    return value.lower()
