"""A model matrix held by columns, so that nothing forces a dense n x p array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._common.checks import widened
from ..._common.keywords import refuses_unknown
from ..._common.types import AnyArray, Codes, Floats, Mask
from ..._errors import LmmError
from .. import _native
from .._memory import require_room
from .._runtime import threads_for_pass
from .alignment import HoldsAligned, aligned


@dataclass(frozen=True)
class Indicators(HoldsAligned):
    """A sparse part of `Columns`, with at most one entry in each row.

    Attributes:
        start: The column of code 0.
        codes: Row i has its entry in column `start + codes[i]`, or none for the code -1. They are int32.
        values: The entries, or None for ones.
    """

    start: int
    codes: Codes
    values: Floats | None = None

    def __post_init__(self) -> None:
        vars(self).update(codes=aligned(self.codes), values=aligned(self.values))


@refuses_unknown
@dataclass(frozen=True)
class Columns(HoldsAligned):
    """A matrix held by columns. Give one as X, Z or y, and the core reads its arrays in place.

    So they must be contiguous float64 vectors of finite numbers, such as those of `copy_columns`, and nobody
    may change them afterwards. Their types and lengths are checked; their values are not. One that is not
    aligned in memory is copied.

    Attributes:
        num_rows: The number of rows.
        num_columns: The number of columns.
        dense: The values of some columns, by position. None stands for a column of ones.
        sparse: `Indicators`, whose sum is the other columns.
    """

    num_rows: int
    num_columns: int
    dense: dict[int, Floats | None]
    sparse: tuple[Indicators, ...] = ()

    def __post_init__(self) -> None:
        for position, values in self.dense.items():
            if values is not None and (moved := aligned(values)) is not values:
                object.__setattr__(self, "dense", {**self.dense, position: moved})

    def column(self, position: int) -> Floats:
        """One column, dense."""
        if position in self.dense:
            values = self.dense[position]
            return np.ones(self.num_rows) if values is None else values
        unit = np.zeros(self.num_columns)
        unit[position] = 1.0
        return self.times(unit)

    def to_array(self) -> Floats:
        """The whole matrix, dense."""
        _require_room_for(self.num_rows, self.num_columns)
        out = np.empty((self.num_rows, self.num_columns), order="F")
        for position in range(self.num_columns):
            out[:, position] = self.column(position)
        return out

    def times(self, coef: Floats) -> Floats:
        """The product with a vector of coefficients."""
        out = np.zeros(self.num_rows)
        for position, values in self.dense.items():
            out += coef[position] if values is None else coef[position] * values
        for part in self.sparse:
            picked = np.append(coef[part.start :], 0.0)[part.codes]
            out += picked if part.values is None else picked * part.values
        return out

    def times_by_level(self, effects: Floats, codes: Codes) -> Floats:
        """Each row times the row of `effects` (levels x columns) that its code picks; code -1 gives 0."""
        out = np.zeros(self.num_rows)
        if not len(effects):
            return out
        for position in range(self.num_columns):
            out += effects[codes, position] * self.column(position)
        out[codes < 0] = 0.0
        return out


def _require_room_for(num_rows: int, width: int) -> None:
    work = f"{width:,} dense columns of {num_rows:,} rows"
    require_room(width * num_rows, work, "Use fewer columns or rows.")


def densified(X: Columns) -> Columns:
    """The same matrix with every column dense."""
    if len(X.dense) == X.num_columns:
        return X
    _require_room_for(X.num_rows, X.num_columns - len(X.dense))
    dense = {position: np.zeros(X.num_rows) for position in range(X.num_columns) if position not in X.dense}
    for part in X.sparse:
        for code in np.unique(part.codes[part.codes >= 0]).tolist():
            rows = part.codes == code
            dense[part.start + code][rows] += 1.0 if part.values is None else part.values[rows]
    return Columns(X.num_rows, X.num_columns, {**dense, **X.dense})


def without_columns(X: Columns, dropped: Mask) -> Columns:
    """The matrix less the columns for which `dropped` is true. It shares the dense ones."""
    place = np.where(dropped, -1, np.cumsum(~dropped) - 1).astype(np.int32)
    dense = {int(place[j]): values for j, values in X.dense.items() if not dropped[j]}
    parts = [
        replace(part, start=0, codes=np.append(place[part.start :], np.int32(-1))[part.codes])
        for part in X.sparse
    ]
    sparse = tuple(part for part in parts if (part.codes >= 0).any())
    return Columns(X.num_rows, int((~dropped).sum()), dense, sparse)


_NATIVE = (np.dtype(np.float64), np.dtype(np.int64))


@refuses_unknown
def copy_columns(columns: Sequence[AnyArray], threads: int | None = None) -> tuple[list[Floats], list[bool]]:
    """Contiguous float64 copies of equally long vectors of real numbers, and whether each is all finite."""
    size = len(columns) * len(columns[0]) if columns else 0
    require_room(size, "A copy of the columns in use", "Use fewer rows or columns.")
    native = [column if column.dtype in _NATIVE else _as_floats(column) for column in columns]
    return _native.snapshot(native, threads_for_pass(threads, size))


def _as_floats(column: AnyArray) -> Floats:
    if column.dtype.kind not in "fiubO":
        raise LmmError(f"A column must hold real numbers, not values of type {column.dtype}.")
    return widened(column)
