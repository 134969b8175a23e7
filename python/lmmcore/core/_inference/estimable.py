"""Which combinations of the coefficients the data determine, when some columns are aliased."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.types import Floats, Mask
from ..._errors import LmmError
from .._compiled import Compiled
from .._input.columns import Columns


def null_space(compiled: Compiled) -> Floats:
    """The design's, with exact zeros for the columns that take no part in a dependence."""
    basis = compiled.null_space().copy()
    if basis.size:
        shares = np.abs(basis) * _largest_entries(compiled.X)[:, None]
        negligible = shares <= 1e-10 * shares.max(axis=0)
        basis[negligible & ~compiled.aliased()[:, None]] = 0.0
    return basis


def is_estimable(compiled: Compiled, L: Floats) -> Mask:
    """For each row of L, whether it is orthogonal to the null space. Units do not matter."""
    basis = null_space(compiled)
    orthogonal: Mask = np.abs(L @ basis) <= 1e-7 * (np.abs(L) @ np.abs(basis))
    return np.asarray(orthogonal.all(axis=1))


def rows_not_estimable(compiled: Compiled, X: Columns) -> Mask:
    """The rows that are not orthogonal to the fitted matrix's null space, beyond its own rounding."""
    fitted = compiled.X
    fitted_size, size = _magnitudes(fitted), _magnitudes(X)
    outside = np.zeros(X.num_rows, bool)
    for direction in compiled.null_space().T:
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


def read_contrasts(compiled: Compiled, given: ArrayLike, name: str) -> Floats:
    """A finite matrix with a column for each of X, which may be the caller's own. A vector is one row."""
    L, width = np.atleast_2d(real_array(given, name)).astype(np.float64, copy=False), compiled.X.num_columns
    if L.ndim != 2 or L.shape[1] != width or not np.isfinite(L).all():
        raise LmmError(
            f"{name} has shape {L.shape}. Give finite rows of {width} numbers, one for each column of X."
        )
    return L
