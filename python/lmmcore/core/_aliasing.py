"""Which combinations of the coefficients the data determine, when some columns are aliased."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._common.types import Floats, Mask
from ._input.columns import Columns

# Of a row's product with a dependence, as a share of the sum of its parts' sizes.
_ROUNDING_OF_ROWS = 1e-9


class Aliasing:
    """The dependences among the columns of X. What takes a pass over the rows is found once, on first use."""

    def __init__(self, X: Columns, basis: Floats, aliased: Mask) -> None:
        self._X, self._basis, self._aliased = X, basis, aliased

    @cached_property
    def null_space(self) -> Floats:
        """With exact zeros for the columns that take no part in a dependence."""
        basis = self._basis.copy()
        if basis.size:
            shares = np.abs(basis) * _largest_entries(self._X)[:, None]
            negligible = shares <= 1e-10 * shares.max(axis=0)
            basis[negligible & ~self._aliased[:, None]] = 0.0
        return basis

    @cached_property
    def tolerances(self) -> Floats:
        """For each dependence, by how much rounding may make a row like the fitted ones miss it."""
        sizes = _magnitudes(self._X)
        return np.array(
            [
                _ROUNDING_OF_ROWS * sizes.times(np.abs(v)).max() + 10 * np.abs(self._X.times(v)).max()
                for v in self.null_space.T
            ]
        )

    def is_estimable(self, L: Floats) -> Mask:
        """For each row of L, whether it is orthogonal to the null space. Units do not matter."""
        orthogonal: Mask = np.abs(L @ self.null_space) <= 1e-7 * (np.abs(L) @ np.abs(self.null_space))
        return np.asarray(orthogonal.all(axis=1))

    def has_estimable_rows(self, X: Columns) -> Mask:
        """The same for rows of data, which are allowed the rounding error of the fitted ones."""
        sizes, is_inside = _magnitudes(X), np.ones(X.num_rows, bool)
        for v, tolerance in zip(self.null_space.T, self.tolerances, strict=True):
            is_inside &= np.abs(X.times(v)) <= _ROUNDING_OF_ROWS * sizes.times(np.abs(v)) + tolerance
        return is_inside


def _magnitudes(X: Columns) -> Columns:
    dense = {position: None if values is None else np.abs(values) for position, values in X.dense.items()}
    sparse = tuple(
        part if part.values is None else replace(part, values=np.abs(part.values)) for part in X.sparse
    )
    return Columns(X.num_rows, X.num_columns, dense, sparse)


def _largest_entries(X: Columns) -> Floats:
    largest = np.zeros(X.num_columns)
    for position, values in X.dense.items():
        largest[position] = 1.0 if values is None else np.abs(values).max()
    for part in X.sparse:
        present = part.codes >= 0
        sizes = 1.0 if part.values is None else np.abs(part.values[present])
        np.maximum.at(largest, part.start + part.codes[present], sizes)
    return largest
