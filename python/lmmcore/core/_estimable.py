"""Which combinations of the coefficients the data determine, when some columns are aliased."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ._columns import Columns, Floats
from ._compiled import Compiled


def null_space(model: Compiled) -> Floats:
    """The design's, with exact zeros for the columns that take no part in a dependence."""
    basis = model.null_space().copy()
    if basis.size:
        shares = np.abs(basis) * _largest_entries(model.X)[:, None]
        negligible = shares <= 1e-10 * shares.max(axis=0)
        basis[negligible & ~model.aliased()[:, None]] = 0.0
    return basis


def is_estimable(model: Compiled, L: Floats) -> NDArray[np.bool_]:
    """For each row of L, whether it is orthogonal to the null space. Units do not matter."""
    basis = null_space(model)
    orthogonal: NDArray[np.bool_] = np.abs(L @ basis) <= 1e-7 * (np.abs(L) @ np.abs(basis))
    return np.asarray(orthogonal.all(axis=1))


def is_estimable_difference(
    model: Compiled, L: Floats, first: NDArray[np.intp], second: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """`is_estimable` of L[first] - L[second], without forming it."""
    estimable = np.ones(len(first), bool)
    for direction in null_space(model).T:
        along, reach = (L - L[0]) @ direction, np.abs(L - L[0]) @ np.abs(direction)
        rounding = 1e-7 * (reach[first] + reach[second]) + 1e-13 * (np.abs(L[0]) @ np.abs(direction))
        estimable &= np.abs(along[first] - along[second]) <= rounding
    return estimable


def rows_not_estimable(model: Compiled, X: Columns) -> NDArray[np.bool_]:
    """The rows that are not orthogonal to the fitted matrix's null space, beyond its own rounding."""
    fitted = model.X
    fitted_size, size = _magnitudes(fitted), _magnitudes(X)
    outside = np.zeros(X.num_rows, bool)
    for direction in model.null_space().T:
        reach = np.abs(direction)
        rounding = 1e-9 * (size.times(reach) + fitted_size.times(reach).max())
        outside |= np.abs(X.times(direction)) > rounding + 10 * np.abs(fitted.times(direction)).max()
    return outside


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
