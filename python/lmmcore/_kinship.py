"""Additive genetic relationships from a pedigree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ._ancestry import parents_halves, read_ancestry
from ._common.keywords import refuses_unknown
from ._common.limits import always_fits
from ._common.types import Floats, Sparse
from ._formula.tables.table import TableLike
from .core import require_room

# A sparse entry is a value and an index of up to 8 bytes.
_NUMBERS_PER_ENTRY = 2
# About the most entries that are computed to estimate the size of a product.
_SAMPLE_ENTRIES = 2_000_000


class Kinship(NamedTuple):
    """A sparse matrix with its labels: a value for `known=`.

    Attributes:
        matrix: The relationships, as a SciPy sparse matrix.
        labels: The person of each row and column.
    """

    matrix: Sparse
    labels: pd.Index


@refuses_unknown
def kinship(data: TableLike, *, person: str, mother: str, father: str, twins: str | None = None) -> Kinship:
    """The additive relationship matrix of the people in a table: twice their kinship coefficients.

    It is 1 for a person and for identical twins, 1/2 for full siblings and for parent and child, and 1/4
    for half siblings. Any depth of pedigree counts, inbreeding included. For a large pedigree, and for the
    effects of parents without a row, use `pedigree`.

    Args:
        data: A table with at least one row for each person.
        person: The column of the people's labels.
        mother: The column of their mothers' labels, missing where unknown. She needs no row of her own;
            if she has one, it is under the same label.
        father: Likewise.
        twins: A column whose label is shared by identical twins, and missing for everybody else.

    >>> import lmmcore as lmm
    >>> people = {"id": ["a", "b", "c"], "mum": ["m", "m", "m"], "dad": ["f", "f", "g"]}
    >>> lmm.kinship(people, person="id", mother="mum", father="dad").matrix.toarray()[0]
    array([1.  , 0.5 , 0.25])
    """
    labels, num_listed, genome, mothers, fathers = read_ancestry(data, person, mother, father, twins)
    shares, variances = _descent(parents_halves(mothers, fathers))
    own = shares[genome[:num_listed]]
    return Kinship(_product(own @ sparse.diags(variances), own.T.tocsr()), labels[:num_listed])


def _descent(halves: Sparse) -> tuple[Sparse, Floats]:
    """T and d of A = T diag(d) T': the share of each ancestor's own variation that each individual has."""
    size = halves.shape[0]
    shares = step = sparse.identity(size, format="csr")
    generations = 0
    while (step := _product(halves, step)).nnz:
        # The sum, its squares, and two copies for the relationships.
        _require_entries(4 * (shares.nnz + step.nnz), size)
        shares, generations = shares + step, generations + 1
    # What the parents leave unexplained. Each round settles one more generation.
    squares, variances = shares.multiply(shares), np.ones(size)
    for _ in range(generations):
        variances = 1 - halves @ (squares @ variances) / 2
    return shares, variances


def _product(left: Sparse, right: Sparse) -> Sparse:
    """Of two CSR matrices. One that outgrows the memory is refused."""
    # A row of the product has at most the entries of the rows that it adds up, and at least the longest's.
    # The indices are copied, since SciPy may sort them in place.
    counts = np.diff(right.indptr)[left.indices]
    lengths = sparse.csr_matrix((counts, left.indices, left.indptr), left.shape, copy=True)
    most = np.minimum(np.asarray(lengths.sum(axis=1, dtype=np.float64)).ravel(), right.shape[1])
    if not always_fits(_NUMBERS_PER_ENTRY * most.sum()):
        _require_entries(lengths.max(axis=1).toarray().sum(dtype=np.float64), left.shape[0])
        # In inbred pedigrees the upper bound is far too high, so count the entries of a sample of rows.
        step = max(1, int(most.sum()) // _SAMPLE_ENTRIES)
        rows = np.argsort(most)[::-step]
        _require_entries((left[rows] @ right).nnz / most[rows].sum() * most.sum(), left.shape[0])
    return left @ right


def _require_entries(entries: float, num_individuals: int) -> None:
    require_room(
        _NUMBERS_PER_ENTRY * entries,
        f"The relationships among {num_individuals:,} individuals",
        "Use lmm.pedigree, which does not form them. If many unrelated people share a parent's label, such "
        "as 0 for unknown, make it missing.",
    )
