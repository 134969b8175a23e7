"""The option `known=`: a covariance between the levels of a grouping, checked and put in code order."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.checks import real_array
from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._common.types import AnyArray, MatrixLike, Positions, Sparse
from .._errors import DataWarning, LmmError, warn
from .._labels import IndexLookup, as_index, labels_of
from .._wording import count, did_you_mean, listing, show
from ..core import KnownCovariance
from .tables.text_checks import KnownLabels
from .tables.values import Categorical
from .text.membership import membership_named
from .variables.groups import GroupLevels

if TYPE_CHECKING:
    from scipy import sparse

# A DataFrame with the levels on both axes, a matrix and its labels, or an inverse.
KnownLike: TypeAlias = "pd.DataFrame | tuple[ArrayLike | sparse.spmatrix, Iterable[Hashable]] | Precision"


@dataclass(eq=False)
class KnownLevels:
    """All labels of a known covariance, and the row of each. Identical twins share one."""

    labels: pd.Index
    rows: Positions

    def locate(self, parts: Sequence[Categorical]) -> Positions:
        """For new labels, none of which is missing: their rows, or -1."""
        columns = [part.levels[part.codes] for part in parts]
        wanted = pd.Index(columns[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(columns)
        found = self._lookup.locate(wanted)
        return np.where(found < 0, -1, self.rows[found])

    def check_new(self, parts: Sequence[Categorical], fitted: GroupLevels) -> None:
        """As `GroupLevels.check_new`, against all labels where they are of the fitted ones' kind."""
        if len(parts) != self.labels.nlevels or isinstance(self.labels, pd.DatetimeIndex | pd.PeriodIndex):
            fitted.check_new(parts)
        elif len(parts[0].codes):
            for part, labels, name in zip(parts, self._by_variable, fitted.names, strict=True):
                labels.check_new(part.without_unused().levels, name, "known")

    @cached_property
    def _lookup(self) -> IndexLookup:
        return IndexLookup(self.labels)

    @cached_property
    def _by_variable(self) -> list[KnownLabels]:
        return [KnownLabels(labels_of(self.labels.unique(at))) for at in range(self.labels.nlevels)]


class LabelledCovariance(NamedTuple):
    """A checked matrix, and what its rows stand for."""

    covariance: KnownCovariance
    levels: KnownLevels


class Precision:
    """A sparse inverse covariance between the levels of a grouping: a value for `known=`. It keeps a copy.

    Args:
        Q: Symmetric and positive definite, as a SciPy sparse matrix or an array.
        labels: The level of each row and column. There may be more than the data has.

    >>> import lmmcore as lmm
    >>> lmm.Precision([[2, -1], [-1, 2]], ["north", "south"])
    <Precision of 2 levels>
    """

    @refuses_unknown
    def __init__(self, Q: MatrixLike, labels: Iterable[Hashable]) -> None:
        from scipy import sparse

        if isinstance(labels, str) or not np.iterable(labels):
            raise LmmError(f"A Precision needs a label for each row of its matrix, not {show(labels)}.")
        matrix, self._labels = _labelled((Q, labels), "The precision", is_strict=True)
        if self._labels.nlevels == 1 and self._labels.hasnans:
            raise LmmError("A label of the precision is missing. Give each row one.")
        self._matrix = sparse.csr_matrix(matrix, dtype=np.float64, copy=True)
        covariance = KnownCovariance.from_precision(self._matrix, labels=self._labels, name="Q")
        self._known = LabelledCovariance(covariance, KnownLevels(self._labels, np.arange(len(self._labels))))

    @property
    def precision(self) -> Sparse:
        """A copy of the matrix, in SciPy's CSR format."""
        return self._matrix.copy()

    @property
    def labels(self) -> pd.Index:
        """The level of each of its rows and columns."""
        return self._labels.copy(deep=True)

    def __lmmcore_data__(self) -> LabelledCovariance:
        return self._known

    def __repr__(self) -> str:
        return f"<Precision of {count(len(self._labels), 'level')}>"


def read_known(
    known: Mapping[str, KnownLike], groupings: Mapping[str, GroupLevels]
) -> dict[str, LabelledCovariance]:
    """By grouping, in the order of the formula, with the row of each of its levels."""
    if not isinstance(known, Mapping):
        raise LmmError(f"known must be a dict such as {{'person': K}}, not a {type(known).__name__}.")
    by_grouping = {membership_named(name, groupings) or name: given for name, given in known.items()}
    if len(by_grouping) < len(known):
        raise LmmError(f"known names one grouping twice, among {listing(list(known))}. Give one matrix.")
    for name in by_grouping:
        if name not in groupings:
            raise LmmError(
                f"known has a matrix for {show(name)}, but the formula has no random term on it."
                f"{did_you_mean(str(name), list(groupings))} Its groupings are: "
                f"{listing(list(groupings)) or 'none'}."
            )
    return {
        name: _on_levels(by_grouping[name], levels)
        for name, levels in groupings.items()
        if name in by_grouping
    }


def _on_levels(given: KnownLike, levels: GroupLevels) -> LabelledCovariance:
    what = f"The known covariance of {levels.name!r}"
    if isinstance(given, Precision):
        covariance, own = data_of(given)
        return LabelledCovariance(covariance.with_rows(_rows_of(levels, own, what)), own)
    matrix, labels = _labelled(given, what)
    own = KnownLevels(labels, np.arange(len(labels)))
    rows = _rows_of(levels, own, what)
    return LabelledCovariance(KnownCovariance(matrix, rows=rows, labels=labels, name=levels.name), own)


def _rows_of(levels: GroupLevels, known: KnownLevels, what: str) -> Positions:
    rows = known.locate(levels.parts)
    if (absent := rows < 0).any():
        advice = (
            "They must match in type and spelling."
            if absent.all()
            else "Add them, to a pedigree as rows without parents, or drop their rows from the data. A code "
            "for unknown must be made missing."
        )
        raise LmmError(
            f"{what} lacks {count(int(absent.sum()), 'level')} of the data: "
            f"{listing(levels.in_code_order()[absent].tolist())}. Its labels are "
            f"{listing(known.labels.tolist())}. {advice}"
        )
    return rows


def _read_labels(labels: Iterable[Hashable], what: str) -> pd.Index:
    if len(shape := getattr(labels, "shape", ())) > 1:
        raise LmmError(
            f"{what} has labels of shape {shape}. Give the matrix first, and then one column of labels, or a "
            "MultiIndex for a grouping such as a:b."
        )
    return as_index(labels)


def _doubt_about_order(matrix: object, labels: Iterable[Hashable]) -> str | None:
    """Why labels, which go with the rows by position, may not be in their order."""
    if isinstance(labels, set | frozenset):
        return "has a set of labels, which has no order. List them in the order of its rows."
    if isinstance(labels, Mapping) and list(labels.values()) != list(range(len(labels))):
        return "has a dict of labels, whose values are not read. List them in the order of its rows."
    for axis in (matrix.index, matrix.columns) if isinstance(matrix, pd.DataFrame) else ():
        own, given = list(map(str, axis)), list(map(str, labels))
        is_position = own == list(map(str, range(len(own))))
        if not is_position and own != given and sorted(own) == sorted(given):
            return (
                "is taken by position, and has the labels given in another order. Reorder it, as with "
                ".loc[labels, labels], or give .to_numpy()."
            )
    return None


def _labelled(
    given: KnownLike, what: str, is_strict: bool = False
) -> tuple[AnyArray | sparse.spmatrix, pd.Index]:
    if isinstance(given, pd.DataFrame):
        if given.shape[0] != given.shape[1]:
            raise LmmError(
                f"{what} has shape {given.shape}. It must be square, with the labels as its index, as from "
                "read_csv(..., index_col=0). For a table of parents, give lmm.pedigree(table, ...)."
            )
        matrix, labels = given.to_numpy(), given.index
    elif isinstance(given, tuple) and len(given) == 2 and np.iterable(given[1]):
        matrix, labels = given[0], _read_labels(given[1], what)
        if doubt := _doubt_about_order(matrix, given[1] if isinstance(given[1], Collection) else labels):
            if is_strict:
                raise LmmError(f"{what} {doubt}")
            warn(f"{what} {doubt}", DataWarning)
    else:
        raise LmmError(
            f"{what} needs labels. Give a DataFrame with the levels on both axes, (matrix, labels), or a "
            "pedigree or a Precision."
        )
    if hasattr(matrix, "tocsr"):
        real_array(matrix.tocsr().data, what)
    else:
        matrix = real_array(matrix, what)
    if matrix.shape != (len(labels), len(labels)):
        raise LmmError(
            f"{what} has shape {matrix.shape} for {count(len(labels), 'label')}. It must be square."
        )
    if not labels.is_unique:
        raise LmmError(f"{what} repeats the labels {listing(labels[labels.duplicated()].unique().tolist())}.")
    if isinstance(given, pd.DataFrame) and not given.columns.equals(labels):
        # A header that was read from a file is text, even where the index is numbers.
        columns, rows = (pd.Index([str(label) for label in axis]) for axis in (given.columns, labels))
        if not columns.is_unique or (order := columns.get_indexer(rows)).min() < 0:
            raise LmmError(
                f"{what} has other labels on its columns ({listing(given.columns.tolist(), 3)}) than on its "
                f"rows ({listing(labels.tolist(), 3)})."
            )
        matrix = matrix[:, order]
    return matrix, labels.copy(deep=True)
