"""The option `known=`: a covariance between the levels of a grouping, checked and put in code order."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import LmmError
from .._labels import as_index, locate_in_index
from .._wording import count, did_you_mean, listing, show
from ..core._columns import Floats
from ..core._inputs import real_array
from ..core._marginal import Known
from ..core._memory import require_room
from .variables.groups import GroupLevels

if TYPE_CHECKING:
    from scipy import sparse

# A DataFrame with the levels on both axes, or a matrix and its labels.
KnownLike: TypeAlias = "pd.DataFrame | tuple[ArrayLike | sparse.spmatrix, Iterable[Hashable]]"

_ROUNDING = 1e-8
# The core refuses larger blocks.
_MAX_LINKED = 10_000


def read_known(known: Mapping[str, KnownLike], groupings: Mapping[str, GroupLevels]) -> dict[str, Known]:
    """By grouping. Labels that the data lacks are left out."""
    if not isinstance(known, Mapping):
        raise LmmError(f"known must be a dict such as {{'person': K}}, not a {type(known).__name__}.")
    for name in known:
        if name not in groupings:
            raise LmmError(
                f"known has a matrix for {show(name)}, but the formula has no random term on it."
                f"{did_you_mean(str(name), list(groupings))} Its groupings are: "
                f"{listing(list(groupings)) or 'none'}."
            )
    return {name: _on_levels(given, groupings[name]) for name, given in known.items()}


def _on_levels(given: KnownLike, levels: GroupLevels) -> Known:
    from scipy import sparse

    what = f"The known covariance of {levels.name!r}"
    matrix, labels = _labelled(given, what)
    wanted = levels.in_code_order()
    positions = locate_in_index(wanted, labels)
    if (absent := positions < 0).any():
        raise LmmError(
            f"{what} lacks {count(int(absent.sum()), 'level')} of the data: "
            f"{listing(wanted[absent].tolist())}. Its labels are {listing(labels.tolist())}. They must match "
            "in type too."
        )
    matrix = sparse.csr_matrix(matrix, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        raise LmmError(f"{what} has entries that are missing or infinite. Use 0 for unrelated levels.")
    difference = abs(matrix - matrix.T).tocoo()
    if difference.nnz and difference.data.max() > _ROUNDING * abs(matrix).max():
        row, column = difference.row[difference.data.argmax()], difference.col[difference.data.argmax()]
        raise LmmError(
            f"{what} is not symmetric: it has {matrix[row, column]:g} for {show(labels[row])} with "
            f"{show(labels[column])}, and {matrix[column, row]:g} the other way. Give both triangles."
        )
    matrix = matrix[positions][:, positions]
    matrix = ((matrix + matrix.T) / 2).tocsr()
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    if not matrix.nnz:
        raise LmmError(f"{what} is zero for all levels of the data.")
    _require_definite(matrix, wanted, what)
    return Known(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)


def _labelled(given: KnownLike, what: str) -> tuple[Floats | sparse.spmatrix, pd.Index]:
    if isinstance(given, pd.DataFrame):
        matrix, labels = given.to_numpy(), given.index
    elif isinstance(given, tuple) and len(given) == 2 and np.iterable(given[1]):
        matrix, labels = given[0], as_index(given[1])
    else:
        raise LmmError(
            f"{what} needs labels. Give a DataFrame with the levels on both axes, or (matrix, labels)."
        )
    real_array(matrix.tocsr().data if hasattr(matrix, "tocsr") else matrix, what)
    matrix = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix, np.float64)
    if matrix.shape != (len(labels), len(labels)):
        raise LmmError(
            f"{what} has shape {matrix.shape} for {count(len(labels), 'label')}. It must be square."
        )
    if not labels.is_unique:
        raise LmmError(f"{what} repeats the labels {listing(labels[labels.duplicated()].tolist())}.")
    if isinstance(given, pd.DataFrame) and not given.columns.equals(labels):
        # A header that was read from a file is text, even where the index is numbers.
        columns, rows = (pd.Index([str(label) for label in axis]) for axis in (given.columns, labels))
        if not columns.is_unique or (order := columns.get_indexer(rows)).min() < 0:
            raise LmmError(
                f"{what} has other labels on its columns ({listing(given.columns.tolist(), 3)}) than on its "
                f"rows ({listing(labels.tolist(), 3)})."
            )
        matrix = matrix[:, order]
    return matrix, labels


def _require_definite(matrix: sparse.csr_matrix, labels: pd.Index, what: str) -> None:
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
            members = order[first + least.argmin() * size :][:size]
            raise LmmError(
                f"{what} is not positive semi-definite: among {listing(labels[members].tolist())} it has the "
                f"eigenvalue {least.min():.3g}. If that comes from rounding, add as much to the diagonal."
            ) from None
