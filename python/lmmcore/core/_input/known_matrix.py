"""A covariance or a precision between labels: read, checked, and handed to the compiled core."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._common.checks import real_array
from ..._common.types import AnyArray, Floats, MatrixLike, Sparse, frozen
from ..._errors import LmmError
from ..._wording import count, listing, show
from .. import _native
from .._memory import require_room
from .._runtime import limit_blas, load_lapack, num_threads

# What a message calls some rows.
LabelsOf = Callable[[AnyArray], list[object]]

# Relative asymmetries and negative eigenvalues below this are rounding.
_ROUNDING = 1e-8
# Larger sets of relatives are left to the compiled core, which checks what it decomposes.
_MOST_CHECKED = 10_000
# A covariance of at least this order, with more than this share of its entries filled, is kept dense.
_LEAST_DENSE, _FULL_SHARE = 64, 0.25


class KnownMatrix:
    """It never changes. `matrix` is symmetric: an array, or in SciPy's CSR format with sorted indices."""

    def __init__(
        self, matrix: Floats | Sparse, is_precision: bool, summary: tuple[Floats, float] | None = None
    ) -> None:
        """`summary` is the diagonal and the log determinant of a precision's inverse."""
        self.matrix, self.is_precision, self.summary = matrix, is_precision, summary
        self.size: int = matrix.shape[0]
        self.uses_lapack = not is_precision and self.size >= _native.lapack_spectrum_order() and load_lapack()
        self.is_checked = is_precision  # for definiteness, on all its rows
        self.labels_of: LabelsOf = np.ndarray.tolist

    @cached_property
    def compiled(self) -> _native.KnownLevels | None:
        """None for a precision that is not positive definite."""
        if not self.is_precision:
            return _native.KnownLevels.from_covariance(self.matrix)
        variances, log_det = self.summary or (None, 0.0)
        return _native.KnownLevels.from_precision(self.matrix, variances, log_det, num_threads(None), False)

    @cached_property
    def variances(self) -> Floats:
        assert self.compiled is not None
        return frozen(self.compiled.variances())

    def on_rows(self, rows: AnyArray) -> Floats | Sparse:
        """The matrix on some of its rows and the same columns. It may be the matrix itself."""
        if np.array_equal(rows, np.arange(self.size)):
            return self.matrix
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[np.ix_(rows, rows)]
        return self.matrix[rows][:, rows].sorted_indices()

    def times(self, rows: Floats) -> Floats:
        """Each row times the covariance."""
        assert self.compiled is not None
        return self.compiled.times(rows, num_threads(None), False)

    def correlate(self, normals: Floats, threads: int | None) -> Floats:
        """Gives each row of independent standard normal numbers the covariance."""
        assert self.compiled is not None
        with limit_blas(threads):
            return self.compiled.correlate(normals, num_threads(threads), self.uses_lapack)

    def __reduce__(self) -> tuple[Any, ...]:
        return KnownMatrix, (self.matrix, self.is_precision, self.summary)


def read_square(given: MatrixLike, what: str, may_be_dense: bool) -> Floats | Sparse:
    """Finite, and of float64. It may be the caller's own array."""
    from scipy import sparse

    entries: Any = given.tocsr() if hasattr(given, "tocsr") else real_array(given, what)
    if len(entries.shape) != 2 or entries.shape[0] != entries.shape[1]:
        raise LmmError(f"{what} has shape {entries.shape}. It must be square.")
    is_sparse, size = sparse.issparse(entries), entries.shape[0]
    values = real_array(entries.data, what) if is_sparse else entries.astype(np.float64, copy=False)
    if not np.isfinite(values).all():
        raise LmmError(f"{what} has entries that are missing or infinite. Use 0 for unrelated levels.")
    if may_be_dense and size >= _LEAST_DENSE and np.count_nonzero(values) > _FULL_SHARE * size**2:
        require_room(4 * size**2, f"{what}, of order {size:,},", "Give a pedigree, or a sparse precision.")
        return entries.toarray().astype(np.float64, copy=False) if is_sparse else values
    return sparse.csr_matrix(entries if is_sparse else values, dtype=np.float64, copy=True)


def symmetrised(matrix: Floats | Sparse, labels_of: LabelsOf, what: str) -> Floats | Sparse:
    """A copy. The triangles may differ by rounding."""
    own: Any = matrix + matrix.T
    own /= 2
    halves = own - matrix  # It is antisymmetric.
    if own.shape[0] and 2 * halves.max() > _ROUNDING * max(matrix.max(), -matrix.min()):
        row, column = (int(each) for each in np.unravel_index(halves.argmax(), own.shape))
        first, second = labels_of(np.array([row, column]))
        raise LmmError(
            f"{what} is not symmetric: it has {matrix[row, column]:g} for {show(first)} with "
            f"{show(second)}, and {matrix[column, row]:g} the other way. Give both triangles."
        )
    if isinstance(own, np.ndarray):
        return frozen(own if own.flags.c_contiguous else own.T)
    own = own.tocsr()
    own.eliminate_zeros()
    own.sum_duplicates()
    return own


def require_semidefinite(matrix: Floats | Sparse, labels_of: LabelsOf, what: str) -> None:
    """The linked sets of each size are checked together."""
    from scipy.sparse.csgraph import connected_components

    if isinstance(matrix, np.ndarray):
        if len(matrix) <= _MOST_CHECKED and not _is_semidefinite(matrix):
            _require_blocks(matrix[None].copy(), matrix.max(), np.arange(len(matrix)), labels_of, what)
        return
    component = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(component)[component]
    order = np.lexsort((component, sizes))
    matrix, sizes, largest = matrix[order][:, order], sizes[order], abs(matrix).max()
    for size, first, number in zip(*np.unique(sizes, return_index=True, return_counts=True), strict=True):
        if size > _MOST_CHECKED:
            return
        work = f"{what}, in which {count(int(number), 'level')} are linked in sets of {size:,},"
        require_room(4 * int(number) * int(size), work, "Set its small entries to 0.")
        entries = matrix[first : first + number].tocoo()
        blocks = np.zeros((number, size))
        blocks[entries.row, (entries.col - first) % size] = entries.data
        _require_blocks(blocks.reshape(-1, size, size), largest, order[first:], labels_of, what)


def _is_semidefinite(matrix: Floats) -> bool:
    """In one copy, where NumPy would make three."""
    from scipy.linalg.lapack import dpotrf

    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += _ROUNDING * len(matrix) * abs(matrix.max())
    return bool(dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)[1] == 0)


def _require_blocks(blocks: Floats, largest: float, rows: AnyArray, labels_of: LabelsOf, what: str) -> None:
    """Overwrites the blocks, whose rows are the first `rows` of the matrix."""
    size = blocks.shape[1]
    margin = _ROUNDING * size * abs(largest)
    blocks.reshape(len(blocks), -1)[:, :: size + 1] += margin
    try:
        np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(blocks)[:, 0] - margin
        members = labels_of(rows[least.argmin() * size :][:size])
        raise LmmError(
            f"{what} is not positive semi-definite: among {listing(members)} it has the eigenvalue "
            f"{least.min():.3g}. If that comes from rounding, add as much to the diagonal."
        ) from None
