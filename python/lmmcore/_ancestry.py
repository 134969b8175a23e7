"""A table of individuals and their parents, numbered and checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._common.types import AnyArray, Positions, Sparse
from ._errors import DataWarning, LmmError, warn
from ._formula.tables.table import Table, TableLike
from ._formula.tables.text_checks import check_labels
from ._formula.tables.values import differ_only_in_type, on_shared_levels
from ._formula.tables.vectors import Vector
from ._labels import as_index
from ._wording import listing


class Ancestry(NamedTuple):
    """Individuals are positions in `labels`, where those with a row come first. An unknown parent is -1."""

    labels: pd.Index
    num_listed: int
    genome: Positions  # the first of each one's identical twins, who alone has parents and is one
    mothers: Positions
    fathers: Positions


def read_ancestry(data: TableLike, person: str, mother: str, father: str, twins: str | None) -> Ancestry:
    """The arguments are those of `pedigree`."""
    names = [person, mother, father, *([] if twins is None else [twins])]
    if not all(isinstance(name, str) for name in names):
        raise LmmError("person, mother, father and twins are the names of columns.")
    table = Table(data, names)
    factors = [table.labels(name).without_unused() for name in names]
    for factor, name in zip(factors, names, strict=True):
        check_labels(factor, name)
        _warn_if_rounded(table.vector(name), name)
    if not table.num_rows or (factors[0].codes < 0).any():
        raise LmmError(
            f"{person!r} is missing in {(factors[0].codes < 0).sum():,} of {table.num_rows:,} rows. Every "
            "row needs a person."
        )
    if any(differ_only_in_type(factors[0], parents) for parents in factors[1:3]):
        raise LmmError(
            "People and parents are labelled by numbers in one column and text in another. Give all three "
            "one type."
        )
    levels, (people, mothers, fathers) = on_shared_levels(factors[:3])
    labels = as_index(levels.tolist() if levels.dtype == object else levels)
    is_mother = np.bincount(mothers + 1, minlength=len(labels) + 1)[1:] > 0
    if len(both := np.unique(fathers[(fathers >= 0) & is_mother[fathers]])):
        raise LmmError(
            f"{listing(labels[both].tolist())} is in both {mother!r} and {father!r}. A label names one "
            "individual in all three columns, and an unknown parent must be missing, not 0."
        )
    genome = np.arange(len(labels))
    if twins is not None:
        pair = _by_individual(people, factors[3].codes, labels, f"rows with different values of {twins!r}")
        first = np.full(len(factors[3].levels), len(labels))
        np.minimum.at(first, pair[pair >= 0], genome[pair >= 0])
        genome[pair >= 0] = first[pair[pair >= 0]]
    given = [
        _by_individual(genome[people], values, labels, f"rows, or an identical twin, with another {name!r}")
        for name, values in ((mother, mothers), (father, fathers))
    ]
    parents = [np.where(each < 0, -1, genome[each]) for each in given]
    _refuse_circles(parents_halves(*parents), labels)
    return Ancestry(labels, len(factors[0].levels), genome, *parents)


def parents_halves(mothers: Positions, fathers: Positions) -> Sparse:
    """A row for each individual, with 1/2 at each known parent."""
    parents = mothers, fathers
    children = [np.flatnonzero(each >= 0) for each in parents]
    places = np.concatenate(children), np.concatenate([each[each >= 0] for each in parents])
    return sparse.csr_matrix((np.full(len(places[0]), 0.5), places), shape=(len(mothers), len(mothers)))


def _warn_if_rounded(column: Vector, name: str) -> None:
    """A missing parent turns a column of whole numbers into floats, which keep only so many digits."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        exact = 2 ** (np.finfo(column.dtype).nmant + 1)
        if (np.abs(column) > exact).any():
            warn(
                f"{name!r} holds labels above {exact:,} as {column.dtype}, which rounds them, so they may "
                "name the wrong individuals. Read the column as text, or as pandas' Int64.",
                DataWarning,
            )


def _by_individual(individuals: AnyArray, values: AnyArray, labels: pd.Index, conflict: str) -> Positions:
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


def _refuse_circles(halves: Sparse, labels: pd.Index) -> None:
    circle = connected_components(halves, connection="strong")[1]
    if (is_circular := (np.bincount(circle)[circle] > 1) | (halves.diagonal() > 0)).any():
        raise LmmError(
            f"{listing(labels[is_circular].tolist())} would be their own ancestors. Check that people and "
            "parents do not use the same labels for different individuals."
        )
