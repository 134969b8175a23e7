"""Columns by name, from a pandas, polars or Arrow table, a dict, or one of the `sources`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from ..._errors import LmmError
from ..._wording import count
from ...core import copy_columns
from .headers import why_absent
from .libraries import ColumnLike, library_of, read_vector, without_spare_categories
from .sources import ArrowStream, Collected, collected, not_a_table
from .values import Categorical, Numbers, Value
from .vectors import Vector, length, to_factor, to_numbers

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

# A scalar in a dict stands for a constant column.
TableLike: TypeAlias = (
    "pd.DataFrame | pl.DataFrame | pa.Table | pa.RecordBatch | pl.LazyFrame | ArrowStream | Collected "
    "| Mapping[str, ColumnLike | float | str]"
)

_AMBIGUOUS, _UNREAD = object(), object()


class Table:
    """A reader that copies each column in use once, and touches no other.

    `index` is the caller's pandas index, or None for a table that has none. A dict takes its length and
    its index from the columns in `wanted`, so that its other entries may be anything. Of a lazy table or a
    stream, only those are read.
    """

    def __init__(self, data: TableLike, wanted: Iterable[str], threads: int | None = None) -> None:
        self.threads = threads
        self.index: pd.Index | None = None
        self._vectors: dict[str, Vector] = {}
        self._numbers: dict[str, Numbers] = {}
        self._is_frame = isinstance(data, pd.DataFrame)
        if isinstance(data, pd.DataFrame):
            self._data, self.index = data, data.index
            self.num_rows = len(self.index)
        else:
            self._open(collected(data, wanted), wanted)

    def _open(self, data: Any, wanted: Iterable[str]) -> None:
        if isinstance(data, Collected):
            self._data = _by_name((name, data.columns.get(at, _UNREAD)) for at, name in enumerate(data.names))
            self.num_rows = data.num_rows
        elif library_of(data) == "polars" and hasattr(data, "get_columns"):
            self._data, self.num_rows = {column.name: column for column in data.get_columns()}, len(data)
        elif library_of(data) == "pyarrow" and hasattr(data, "column_names") and hasattr(data, "columns"):
            self._data, self.num_rows = _by_name(zip(data.column_names, data.columns, strict=True)), len(data)
        elif isinstance(data, Mapping):
            self._data = _by_name(data.items())
            used = {name: self._data[name] for name in wanted if name in self._data}
            self.num_rows = next((len(item) for item in (used or data).values() if _is_sized(item)), 1)
            self.index = _shared_index(used, self.num_rows)
        else:
            raise not_a_table(data)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def require(self, name: str) -> ColumnLike:
        """The column as its library holds it, or an LmmError that suggests a near match."""
        column = self._find(name)
        if column is None:
            raise LmmError(f"The data has no column {name!r}. {why_absent(name, self._data)}")
        if column is _AMBIGUOUS:
            raise LmmError(f"The data has more than one column named {name!r}. Rename or drop all but one.")
        return column

    def vector(self, name: str) -> Vector:
        """A column, not yet copied if it is numeric."""
        vector = self._vectors.get(name)
        if vector is None:
            column = self.require(name)
            assert column is not _UNREAD
            if self._is_frame:
                vector = read_vector(column, name, self.threads)
            else:
                vector = self.conform(column if _is_sized(column) else [column] * self.num_rows, name)
            self._vectors[name] = vector
        return vector

    def conform(self, values: ColumnLike, name: str) -> Vector:
        """A vector given beside the table, checked to have one value for each of its rows."""
        vector = read_vector(values, name, self.threads)
        if length(vector) != self.num_rows:
            raise LmmError(
                f"{name!r} has {count(length(vector), 'value')}, but the data has "
                f"{count(self.num_rows, 'row')}. Give one value for each row."
            )
        check_row_order(values, self.index, name)
        return vector

    def load(self, names: Iterable[str]) -> None:
        """Copy the plain numeric columns among these in one threaded pass."""
        plain = {name: vector for name in names if isinstance(vector := self.vector(name), np.ndarray)}
        if plain:
            copies, finite = copy_columns(list(plain.values()), self.threads)
            for name, copy, is_finite in zip(plain, copies, finite, strict=True):
                self._numbers[name] = Numbers([copy], is_finite)

    def value(self, name: str) -> Value:
        """A column as numbers if it is numeric, and otherwise as a factor."""
        if name not in self._numbers:
            vector = self.vector(name)
            if isinstance(vector, Categorical):
                return vector
            self._numbers[name] = to_numbers(vector, self.threads)
        return self._numbers[name]

    def labels(self, name: str) -> Categorical:
        """A column as a factor, whatever its type."""
        return to_factor(self.vector(name), self.threads)

    def release(self) -> None:
        """Forget the copies, so that they are freed as soon as their users drop them."""
        self._vectors.clear()
        self._numbers.clear()

    def _find(self, name: str) -> ColumnLike | None:
        if not self._is_frame:
            return self._data.get(name)
        try:
            position = self._data.columns.get_loc(name)
        except KeyError:
            spelled = [str(column) for column in self._data.columns]
            if name not in spelled:
                return None
            position = spelled.index(name)
        if not isinstance(position, int):  # Repeated names, or a header of several rows.
            position, *others = np.arange(self._data.shape[1])[position].tolist()
            if others:
                return _AMBIGUOUS
        return _stored_column(self._data, position)


class NewTable(Table):
    """Rows for a fitted model, which matches their labels with its own and so needs no unused category."""

    def require(self, name: str) -> ColumnLike:
        """The column, with about as few categories as rows."""
        return without_spare_categories(super().require(name), self.num_rows)


class VectorTable(Table):
    """Columns that have been read already. Those in `unread` are only known to exist."""

    def __init__(self, vectors: Mapping[str, Vector], num_rows: int, unread: Iterable[str] = ()) -> None:
        super().__init__(dict.fromkeys([*vectors, *unread], range(num_rows)), ())
        self._given, self.num_rows = vectors, num_rows

    def vector(self, name: str) -> Vector:
        """A column."""
        self.require(name)
        return self._given[name]


def row_labels(matrix: Any) -> pd.Index | None:
    """Those of a DataFrame or an xarray."""
    if isinstance(matrix, pd.DataFrame):
        return matrix.index
    is_xarray = hasattr(matrix, "dims") and hasattr(matrix, "indexes") and matrix.dims
    return matrix.indexes.get(matrix.dims[0]) if is_xarray else None


def check_row_order(values: object, index: pd.Index | None, name: str) -> None:
    """Refuse a Series whose labels and positions pair it with the rows in two different ways."""
    if index is None or not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return
    if values.index.nlevels == index.nlevels and values.index.isin(index).all():
        raise LmmError(
            f"{name!r} has the data's row labels in another order. Use .reindex(data.index) "
            "to match it by label, or .to_numpy() to match it by position."
        )


def _column_by_position(frame: pd.DataFrame, position: int) -> ColumnLike:
    return frame.iloc[:, position]


# Every public way to a column builds a Series, and three of those cost a quarter of a small fit. So this one
# private method is used, as long as pandas has it.
_stored_column = getattr(pd.DataFrame, "_get_column_array", _column_by_position)


def _by_name(columns: Iterable[tuple[object, object]]) -> dict[str, object]:
    named: dict[str, object] = {}
    for name, column in columns:
        named[str(name)] = _AMBIGUOUS if str(name) in named else column
    return named


def _shared_index(columns: dict[str, object], num_rows: int) -> pd.Index | None:
    """The index of a dict's Series. pandas would pair them by label, so they must agree on it."""
    series = [(name, item) for name, item in columns.items() if isinstance(item, pd.Series)]
    indexes = [(name, item.index) for name, item in series if len(item) == num_rows]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise LmmError(
                f"The Series {indexes[0][0]!r} and {name!r} have different row labels. Use "
                "pd.DataFrame(data) to match them by label, or .to_numpy() to match them by position."
            )
    return indexes[0][1] if indexes else None


def _is_sized(column: object) -> TypeGuard[Sized]:
    return hasattr(column, "__len__") and not isinstance(column, str) and getattr(column, "ndim", 1) > 0
