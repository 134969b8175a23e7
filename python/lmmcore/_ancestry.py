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
from ._formula.tables.values import Categorical, differ_only_in_type, on_shared_levels
from ._formula.tables.vectors import Vector
from ._labels import as_index, spelled
from ._wording import listing, show

# What files write for an unknown parent, as `_plain` spells it.
_UNKNOWN: tuple[str, ...] = (
    "0",
    "-1",
    "-9",
    "-99",
    "-999",
    "",
    ".",
    "-",
    "*",
    "?",
    "unk",
    "unknown",
    "missing",
)
_UNKNOWN += ("na", "n/a", "#n/a", "<na>", "nan", "none", "null")
# Labels may count from 0. So that parent is suspect only with over this many times the usual offspring.
_TIMES_USUAL = 3
_ZYGOSITIES = {"mz", "dz", "mzm", "mzf", "dzm", "dzf", "dos", "identical", "fraternal", "true", "false"}
_TWIN_LABELS = (
    "Give each set of identical twins a label of its own, such as its family's, and leave it missing for "
    "everybody else."
)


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
        raise LmmError(
            f"person, mother, father and twins are the names of columns, as text, not {listing(names)}. If "
            "no mother or no father is known, name a column of missing values."
        )
    table = Table(data, names)
    factors = [table.labels(name).without_unused() for name in names]
    for factor, name in zip(factors, names, strict=True):
        check_labels(factor, name, gaps=name not in (mother, father))
        _warn_if_rounded(table.vector(name), name)
    if not table.num_rows:
        raise LmmError("The pedigree has no rows.")
    if (factors[0].codes < 0).any():
        raise LmmError(
            f"{person!r} is missing in {(factors[0].codes < 0).sum():,} of {table.num_rows:,} rows. Every "
            "row needs a person. Mend or drop those rows."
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
        raise _in_both(labels[both].tolist(), mother, father)
    genome = np.arange(len(labels))
    if twins is not None:
        conflict = f"rows with different values of {twins!r}. {_TWIN_LABELS}"
        pair = _by_individual(people, factors[3].codes, labels, conflict)
        _check_twins(factors[3], pair, twins)
        first = np.full(len(factors[3].levels), len(labels))
        np.minimum.at(first, pair[pair >= 0], genome[pair >= 0])
        genome[pair >= 0] = first[pair[pair >= 0]]
    given = []
    for name, values in ((mother, mothers), (father, fathers)):
        conflict = f"rows with different values of {name!r}. A label names one individual, in all families."
        own = _by_individual(people, values, labels, conflict)
        if twins is not None:
            own = _by_individual(
                genome, own, labels, f"an identical twin with another {name!r}. {_TWIN_LABELS}"
            )
        given.append(own)
    parents = [np.where(each < 0, -1, genome[each]) for each in given]
    _refuse_circles(parents_halves(*parents), labels)
    ancestry = Ancestry(labels, len(factors[0].levels), genome, *parents)
    _warn_of_false_founders(ancestry, person)
    return ancestry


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
        raise LmmError(f"{listing(labels[np.unique(individuals[differs])].tolist())} has {conflict}")
    return result


def _in_both(labels: list[object], mother: str, father: str) -> LmmError:
    advice = "A label names one individual in all three columns. Look for rows in which the two are swapped."
    if mother == father:
        advice = "For siblings whose parents have no labels, make up two for each family, in two columns."
    elif codes := [label for label in labels if _plain(label) in _UNKNOWN]:
        advice = (
            f"If {show(codes[0])} stands for an unknown parent, make it missing in those columns, as with "
            f".replace({show(codes[0])}, None)."
        )
    return LmmError(f"{listing(labels)} is in both {mother!r} and {father!r}. {advice}")


def _check_twins(column: Categorical, pair: Positions, name: str) -> None:
    """`pair` is each individual's code in the column."""
    if not len(sizes := np.bincount(pair[pair >= 0])):
        return
    largest = column.levels[sizes.argmax()]
    if sizes.max() > 2 and _plain(largest) in _ZYGOSITIES:
        raise LmmError(
            f"{name!r} holds zygosity, so the {sizes.max():,} people with {show(largest)} would all be "
            f"identical. {_TWIN_LABELS}"
        )
    if sizes.max() == 1 and len(sizes) > 1:
        warn(
            f"No two people share a label of {name!r}, so nobody counts as a twin. {_TWIN_LABELS}",
            DataWarning,
        )


def _refuse_circles(halves: Sparse, labels: pd.Index) -> None:
    circle = connected_components(halves, connection="strong")[1]
    if (is_circular := (np.bincount(circle)[circle] > 1) | (halves.diagonal() > 0)).any():
        raise LmmError(
            f"{listing(labels[is_circular].tolist())} would be their own ancestors. Check that people and "
            "parents do not use the same labels for different individuals."
        )


def _warn_of_false_founders(ancestry: Ancestry, person: str) -> None:
    """Of parents without a row that are probably unknown, or somebody's label in another spelling."""
    labels, num_listed = ancestry.labels, ancestry.num_listed
    if num_listed == len(labels):
        return
    unlisted, is_text = labels[num_listed:], labels.dtype.kind not in "iuf"
    suspects = np.arange(len(unlisted)) if is_text else np.flatnonzero(unlisted <= 0)
    spellings = {_plain(label): at for at, label in zip(suspects, unlisted[suspects].tolist(), strict=True)}
    for marker in filter(spellings.__contains__, _UNKNOWN):
        at, parents = spellings.pop(marker), np.r_[ancestry.mothers, ancestry.fathers]
        counts = np.bincount(parents[parents >= num_listed] - num_listed, minlength=len(unlisted))
        offspring, others = int(counts[at]), np.delete(counts, at)
        if offspring > (_TIMES_USUAL * np.median(others) if marker == "0" and len(others) > 1 else 1):
            warn(
                f"The parent {listing([unlisted[at]])} has no row, and looks like a code for unknown. Its "
                f"{offspring:,} offspring count as siblings. Make an unknown parent missing, or give this "
                "one a row to confirm.",
                DataWarning,
            )
    listed = labels[:num_listed].tolist() if is_text and spellings else []
    if alike := [
        (unlisted[spellings[key]], label) for label in listed if (key := _plain(label)) in spellings
    ]:
        warn(
            f"Some parents without a row differ from a label of {person!r} only in spelling: "
            f"{listing(alike, 3)}. They count as other individuals. Spell them alike, or give them rows to "
            "confirm.",
            DataWarning,
        )


def _plain(label: object) -> str:
    """Without case, padding, and the '.0' that a column of floats leaves in text."""
    text = spelled(label).strip().casefold().removesuffix(".0")
    return text.lstrip("0") or text[:1]
