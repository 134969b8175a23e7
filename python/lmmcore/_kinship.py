"""Additive genetic relationships from a pedigree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._common.keywords import refuses_unknown
from ._common.limits import always_fits
from ._common.types import AnyArray, Floats, Positions, Sparse
from ._errors import LmmError
from ._formula.tables.table import Table, TableLike
from ._formula.tables.text_checks import check_labels
from ._formula.tables.values import Categorical
from ._labels import as_index, canonical_list, code_objects, object_array
from ._wording import listing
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
    for half siblings. Any depth of pedigree counts, inbreeding included.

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
    names = [person, mother, father, *([] if twins is None else [twins])]
    if not all(isinstance(name, str) for name in names):
        raise LmmError("person, mother, father and twins are the names of columns.")
    table = Table(data, names)
    factors = [table.labels(name).without_unused() for name in names]
    for factor, name in zip(factors, names, strict=True):
        check_labels(factor, name)
    if not table.num_rows or (factors[0].codes < 0).any():
        raise LmmError(
            f"{person!r} is missing in {(factors[0].codes < 0).sum():,} of {table.num_rows:,} rows. Every "
            "row needs a person."
        )
    labels, (people, mothers, fathers) = _one_numbering(factors[:3])
    if len(both := np.intersect1d(mothers[mothers >= 0], fathers[fathers >= 0])):
        raise LmmError(
            f"{listing(labels[both].tolist())} is in both {mother!r} and {father!r}. A label names one "
            "individual in all three columns, and an unknown parent must be missing, not 0."
        )
    rows = {mother: mothers, father: fathers}
    genome = np.arange(len(labels))
    if twins is not None:
        pair = _by_individual(people, factors[3].codes, labels, f"rows with different values of {twins!r}")
        first = np.full(len(factors[3].levels), len(labels))
        np.minimum.at(first, pair[pair >= 0], genome[pair >= 0])
        genome[pair >= 0] = first[pair[pair >= 0]]
    parents = [
        _by_individual(genome[people], values, labels, f"rows, or an identical twin, with another {name!r}")
        for name, values in rows.items()
    ]
    shares, variances = _descent([np.where(each < 0, -1, genome[each]) for each in parents], labels)
    own = shares[genome[: len(factors[0].levels)]]
    return Kinship(_product(own @ sparse.diags(variances), own.T.tocsr()), labels[: own.shape[0]])


def _one_numbering(factors: list[Categorical]) -> tuple[pd.Index, list[Positions]]:
    """All labels, those of the first factor first, and each row's place among them or -1."""
    levels = [pd.Index(factor.levels) for factor in factors]
    if len({isinstance(each[0], str) for each in levels if len(each)}) > 1:
        as_text = [set(map(str, each)) for each in levels]
        if as_text[0] & (as_text[1] | as_text[2]):
            raise LmmError(
                "People and parents are labelled by numbers in one column and text in another. Give all "
                "three one type."
            )
    stacked = object_array([label for factor in factors for label in factor.levels.tolist()])
    codes, _ = code_objects(canonical_list(stacked))
    places = np.split(codes, np.cumsum([len(each) for each in levels[:-1]]))
    labels = as_index(stacked[np.unique(codes, return_index=True)[1]].tolist())
    return labels, [
        factor.lookup(own.astype(np.intp), -1) for factor, own in zip(factors, places, strict=True)
    ]


def _by_individual(individuals: Positions, values: AnyArray, labels: pd.Index, conflict: str) -> Positions:
    """The one value of each individual's rows; -1 if it has none."""
    result = np.full(len(labels), -1)
    known = values >= 0
    result[individuals[known]] = values[known]
    if (differs := known & (result[individuals] != values)).any():
        raise LmmError(
            f"{listing(labels[np.unique(individuals[differs])].tolist())} has {conflict}. Each person has "
            "one mother and one father, and a label in twins= names one set of identical twins."
        )
    return result


def _descent(parents: list[Positions], labels: pd.Index) -> tuple[Sparse, Floats]:
    """T and d of A = T diag(d) T': the share of each ancestor's own variation that each individual has."""
    size = len(labels)
    children = [np.flatnonzero(each >= 0) for each in parents]
    places = np.concatenate(children), np.concatenate([each[each >= 0] for each in parents])
    halves = sparse.csr_matrix((np.full(len(places[0]), 0.5), places), shape=(size, size))
    circle = connected_components(halves, connection="strong")[1]
    if (is_circular := (np.bincount(circle)[circle] > 1) | (halves.diagonal() > 0)).any():
        raise LmmError(
            f"{listing(labels[is_circular].tolist())} would be their own ancestors. Check that people and "
            "parents do not use the same labels for different individuals."
        )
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
    lengths = sparse.csr_matrix((np.diff(right.indptr)[left.indices], left.indices, left.indptr), left.shape)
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
        "Take fewer people or generations. If many unrelated people share a parent's label, such as 0 for "
        "unknown, make it missing.",
    )
