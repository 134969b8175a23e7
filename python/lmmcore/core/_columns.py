"""A model matrix held by columns, so that nothing forces a dense n x p array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._memory import require_room

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]


Array = TypeVar("Array", bound=NDArray[Any])


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Indicators:
    """At most one entry a row: `values[i]` (None: 1) in column `start + codes[i]`, or none for code -1."""

    start: int
    codes: Codes
    values: Floats | None = None


@dataclass(frozen=True)
class Columns:
    """A matrix of `num_rows` x `num_columns`.

    `dense` maps a column's position to its values (None: all ones). The other columns are the sum of
    the `sparse` parts. The arrays are contiguous and finite, and nobody changes them afterwards: the
    core reads them in place.
    """

    num_rows: int
    num_columns: int
    dense: dict[int, Floats | None]
    sparse: tuple[Indicators, ...] = ()

    def column(self, position: int) -> Floats:
        """One column, dense."""
        if position in self.dense:
            values = self.dense[position]
            return np.ones(self.num_rows) if values is None else values
        unit = np.zeros(self.num_columns)
        unit[position] = 1.0
        return self.times(unit)

    def densified(self) -> Columns:
        """The same matrix with every column dense."""
        if len(self.dense) == self.num_columns:
            return self
        self._require_room(self.num_columns - len(self.dense))
        dense = {
            position: np.zeros(self.num_rows)
            for position in range(self.num_columns)
            if position not in self.dense
        }
        for part in self.sparse:
            for code in np.unique(part.codes[part.codes >= 0]).tolist():
                rows = part.codes == code
                dense[part.start + code][rows] += 1.0 if part.values is None else part.values[rows]
        return Columns(self.num_rows, self.num_columns, {**dense, **self.dense})

    def to_array(self) -> Floats:
        """The whole matrix, dense."""
        self._require_room(self.num_columns)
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
        padded = np.vstack([effects, np.zeros(self.num_columns)])
        out = np.zeros(self.num_rows)
        for position in range(self.num_columns):
            out += padded[codes, position] * self.column(position)
        return out

    def _require_room(self, width: int) -> None:
        work = f"{width:,} dense columns of {self.num_rows:,} rows"
        require_room(width * self.num_rows, work, "Use fewer columns or rows.")


@dataclass(frozen=True)
class Grouping:
    """A level code in `range(num_levels)` for each row. Every level occurs. The core reads it in place."""

    codes: Codes
    num_levels: int

    def is_nested_in(self, outer: Grouping) -> bool:
        """Whether each level lies in one level of `outer`."""
        outer_of = np.empty(self.num_levels, np.int32)
        outer_of[self.codes] = outer.codes
        return bool((outer_of[self.codes] == outer.codes).all())
