"""A covariance between the levels of a grouping that is known up to a factor."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.keywords import refuses_unknown
from ..._common.types import AnyArray, Floats, MatrixLike, Sparse
from ..._errors import LmmError
from ..._wording import count, listing, show
from .._memory import require_room

# Relative asymmetries and negative eigenvalues below this are rounding.
_ROUNDING = 1e-8
# The compiled core refuses larger blocks.
_MAX_LINKED = 10_000


@refuses_unknown
class KnownCovariance:
    """A checked copy of a covariance between levels, for `Term(known=)`. Terms on one grouping may share it.

    Args:
        matrix: Symmetric and positive semi-definite, as an array or a SciPy sparse matrix.
        rows: For each level in order, its row of the matrix. By default the matrix has just the levels.
        labels: What messages call each row of the matrix.
        name: What messages call the grouping.
    """

    __slots__ = ("_matrix",)

    def __init__(
        self,
        matrix: MatrixLike,
        *,
        rows: ArrayLike | None = None,
        labels: Iterable[object] | None = None,
        name: str = "groups",
    ) -> None:
        what = f"The known covariance of {name!r}"
        whole = _read_square(matrix, what)
        size = whole.shape[0]
        listed = range(size) if labels is None else list(labels)
        if len(listed) != size:
            raise LmmError(f"{what} has {count(size, 'row')} for {count(len(listed), 'label')}.")
        _require_symmetric(whole, listed, what)
        if rows is not None:
            places = _read_rows(rows, size)
            whole, listed = whole[places][:, places], [listed[place] for place in places.tolist()]
        own = ((whole + whole.T) / 2).tocsr()
        own.eliminate_zeros()
        own.sum_duplicates()
        if not own.nnz:
            raise LmmError(f"{what} is zero for all levels of the data.")
        _require_definite(own, listed, what)
        self._matrix = own

    @property
    def num_levels(self) -> int:
        """The order of the matrix."""
        return int(self._matrix.shape[0])

    def matrix(self) -> Sparse:
        """A copy, on the levels alone, in SciPy's CSR format."""
        return self._matrix.copy()

    def diagonal(self) -> Floats:
        """For each level, the multiple of the term's covariance that its effects have."""
        return np.asarray(self._matrix.diagonal())

    def __repr__(self) -> str:
        return f"<KnownCovariance of {self.num_levels:,} levels>"


def _read_square(given: MatrixLike, what: str) -> Sparse:
    from scipy import sparse

    entries = given.tocsr() if hasattr(given, "tocsr") else real_array(given, what)
    if len(entries.shape) != 2 or entries.shape[0] != entries.shape[1]:
        raise LmmError(f"{what} has shape {entries.shape}. It must be square.")
    if sparse.issparse(entries):
        real_array(entries.data, what)
    else:
        entries = entries.astype(np.float64, copy=False)
    matrix = sparse.csr_matrix(entries, dtype=np.float64, copy=True)
    if not np.isfinite(matrix.data).all():
        raise LmmError(f"{what} has entries that are missing or infinite. Use 0 for unrelated levels.")
    return matrix


def _read_rows(given: ArrayLike, size: int) -> AnyArray:
    rows = real_array(given, "rows")
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < size)).all():
        raise LmmError(f"rows must be a vector of whole numbers from 0 to {size - 1}, one for each level.")
    return rows


def _require_symmetric(matrix: Sparse, labels: Sequence[object], what: str) -> None:
    difference = abs(matrix - matrix.T).tocoo()
    if difference.nnz and difference.data.max() > _ROUNDING * abs(matrix).max():
        row, column = difference.row[difference.data.argmax()], difference.col[difference.data.argmax()]
        raise LmmError(
            f"{what} is not symmetric: it has {matrix[row, column]:g} for {show(labels[row])} with "
            f"{show(labels[column])}, and {matrix[column, row]:g} the other way. Give both triangles."
        )


def _require_definite(matrix: Sparse, labels: Sequence[object], what: str) -> None:
    """The linked sets of each size are checked together."""
    from scipy.sparse.csgraph import connected_components

    component = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(component)[component]
    if sizes.max() > _MAX_LINKED:
        return
    order = np.lexsort((component, sizes))
    matrix, sizes = matrix[order][:, order], sizes[order]
    for size, first, number in zip(*np.unique(sizes, return_index=True, return_counts=True), strict=True):
        # Four arrays here; the fit needs more than this for one block.
        work = f"{what}, in which {count(int(number), 'level')} are linked in sets of {size:,},"
        require_room(max(4 * int(number), 13 * int(size)) * int(size), work, "Set its small entries to 0.")
        entries = matrix[first : first + number].tocoo()
        blocks = np.zeros((number, size))
        blocks[entries.row, (entries.col - first) % size] = entries.data
        blocks = blocks.reshape(-1, size, size)
        margin = _ROUNDING * size * abs(matrix).max()
        try:
            np.linalg.cholesky(blocks + margin * np.eye(size))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(blocks)[:, 0]
            members = [labels[level] for level in order[first + least.argmin() * size :][:size]]
            raise LmmError(
                f"{what} is not positive semi-definite: among {listing(members)} it has the "
                f"eigenvalue {least.min():.3g}. If that comes from rounding, add as much to the diagonal."
            ) from None
