"""A random term: effects for each level of a grouping."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import choice, real_array
from ..._common.keywords import refuses_unknown
from ..._common.limits import MAX_EFFECTS
from ..._common.methods import STRUCTURES
from ..._common.sharing import data_of
from ..._common.types import AnyArray, Floats, MatrixLike
from ..._errors import LmmError
from ..._wording import count
from .. import _native
from .basis import read_basis
from .columns import Columns, densified
from .entries import Entries, as_sparse, read_matrix_entries, read_starts, sum_by_row
from .grouping import Grouping, read_groups
from .known import KnownCovariance
from .reading import read_matrix

Key = TypeVar("Key", bound=Hashable)


class TermData(NamedTuple):
    """What the compiled core reads. With `known`, its levels are the rows of that matrix."""

    name: str
    entries: Entries
    structure: str
    hom: bool
    basis: dict[Hashable, Floats]
    known: _native.KnownLevels | None


@refuses_unknown
class Term:
    """Random effects b[groups[i]] that add Z[i] @ b[groups[i]] to row i. It copies its arrays.

    Args:
        groups: A label for each row: numbers or text.
        Z: A column for each effect, or None for a random intercept.
        structure: The covariance of the effects. `"us"`, the default, is any; `"diag"` has no
            correlation; `"cs"` has one; `"ar1"` has rho^|i - j|; `"toep"` has one for each |i - j|.
        hom: Whether the effects share one variance. By default they do for `"ar1"` alone.
        basis: In place of a structure, a dict of symmetric matrices B_j, for the covariance
            sum of theta_j B_j. Terms that use the same key share its parameter. A theta_j whose matrices
            are positive semi-definite is a variance, and is not negative.
        known: A covariance K between the levels, so that the effects have the covariance K (x) D. It is a
            `KnownCovariance`, or a dense or SciPy sparse matrix in the order of `levels`.
        name: What messages call the grouping.
        starts: For several levels in a row, as in multiple membership. `groups` and `Z` then have a row for
            each entry, with any weights multiplied into Z, and row i is the sum of the entries `starts[i]` to
            `starts[i + 1] - 1`.
    """

    __slots__ = ("_basis", "_entries", "_hom", "_known", "_known_entries", "_levels", "_name", "_structure")

    def __init__(
        self,
        groups: ArrayLike | Grouping,
        Z: MatrixLike | Columns | None = None,
        *,
        structure: str | None = None,
        hom: bool | None = None,
        basis: Mapping[Key, ArrayLike] | None = None,
        known: MatrixLike | KnownCovariance | None = None,
        name: str = "groups",
        starts: ArrayLike | None = None,
    ) -> None:
        if basis is None:
            self._structure = "us" if structure is None else choice(structure, "structure", STRUCTURES)
        elif structure is None:
            self._structure = "linear"
        else:
            raise LmmError("A term takes a structure or a basis, not both.")
        if hom is None:
            hom = self._structure == "ar1"
        if not isinstance(hom, bool | np.bool_) or (hom and self._structure in ("us", "linear")):
            raise LmmError(
                f"hom is True or False, and only for 'diag', 'cs', 'ar1' and 'toep'. It is {hom!r} for "
                f"{self._structure!r}."
            )
        self._hom, self._name = bool(hom), str(name)
        grouping, self._levels = read_groups(groups, "groups")
        num_rows = len(grouping.codes)
        columns = Columns(num_rows, 1, {0: None}) if Z is None else read_matrix(Z, "Z")
        if columns.num_rows != num_rows or not 1 <= columns.num_columns <= MAX_EFFECTS:
            raise LmmError(
                f"Z of {self._name!r} has shape {(columns.num_rows, columns.num_columns)}. Give a row for "
                f"each of the {num_rows} labels, and from 1 to {MAX_EFFECTS} columns: one for each effect "
                "of a single group."
            )
        own = None if starts is None else read_starts(starts, num_rows, self._name)
        if (
            own is not None
            and (np.diff(own) == 1).all()
            and np.count_nonzero(np.bincount(grouping.codes)) == grouping.num_levels
        ):
            own = None
        self._entries = self._known_entries = Entries(own, grouping, densified(columns))
        self._basis = {} if basis is None else read_basis(basis, columns.num_columns, self._name)
        self._known = None if known is None else self._read_known(known)
        if self._known is not None:
            rows = Grouping(self._known.rows[grouping.codes], self._known.size)
            self._known_entries = self._entries._replace(grouping=rows)

    @staticmethod
    def from_matrix(
        Z: MatrixLike, precision: MatrixLike | KnownCovariance | None = None, *, name: str = "matrix"
    ) -> Term:
        """Effects b that add Z @ b to the rows and share one variance. Each column is a level.

        Args:
            Z: An array or a SciPy sparse matrix, such as the basis of a penalised spline.
            precision: The inverse of the effects' covariance, up to that variance; by default the identity.
                It is positive definite, and has a row for each column of Z.
            name: What messages call the term.
        """
        starts, grouping, values = read_matrix_entries(Z, name)
        if precision is not None and not isinstance(precision, KnownCovariance):
            precision = KnownCovariance.from_precision(precision, name=name)
        return Term(grouping, values, known=precision, name=name, starts=starts)

    def __lmmcore_data__(self) -> TermData:
        known = None if self._known is None else data_of(self._known).compiled
        return TermData(self._name, self._known_entries, self._structure, self._hom, self._basis, known)

    @property
    def name(self) -> str:
        """What messages call the grouping."""
        return self._name

    @property
    def levels(self) -> AnyArray:
        """The distinct labels in ascending order, which is the order of the term's conditional modes."""
        return np.arange(self.num_levels) if self._levels is None else self._levels.copy()

    @property
    def num_effects(self) -> int:
        """The number of effects of each level."""
        return self._entries.Z.num_columns

    @property
    def num_levels(self) -> int:
        """The number of `levels`."""
        return self._entries.grouping.num_levels

    @property
    def num_rows(self) -> int:
        """The number of observations."""
        starts = self._entries.starts
        return self._entries.Z.num_rows if starts is None else len(starts) - 1

    @property
    def entries(self) -> Entries:
        """The levels and Z of any term, also of one with several levels in a row."""
        return self._entries

    @property
    def grouping(self) -> Grouping:
        """The position of each row's label in `levels`. It is refused if a row has several."""
        return self._by_row().grouping

    @property
    def Z(self) -> Columns:
        """The effects' columns, which are all dense. They are refused if a row has several levels."""
        return self._by_row().Z

    @property
    def structure(self) -> str:
        """That of the effects' covariance; `"linear"` for a basis."""
        return self._structure

    @property
    def hom(self) -> bool:
        """Whether the effects share one variance."""
        return self._hom

    @property
    def basis(self) -> dict[Hashable, Floats]:
        """The matrices of a linear structure, by key. It is empty for any other."""
        return dict(self._basis)

    @property
    def known(self) -> KnownCovariance | None:
        """The covariance between the levels, or None if they are independent."""
        return self._known

    def times(self, effects: ArrayLike) -> Floats:
        """What the term adds to each row, for effects that are levels x effects."""
        given = real_array(effects, "effects")
        if given.shape != (shape := (self.num_levels, self.num_effects)):
            raise LmmError(f"The effects of {self._name!r} have shape {given.shape}, not {shape}.")
        starts, grouping, Z = self._entries
        return sum_by_row(starts, Z.times_by_level(given, grouping.codes))

    def row_variances(self, *, root: ArrayLike) -> Floats:
        """The variance that the term adds to each row, for effects with the covariance root root'.

        It is refused for a precision with several levels in a row.
        """
        matrix, (starts, grouping, Z) = real_array(root, "root"), self._entries
        if matrix.ndim != 2 or len(matrix) != self.num_effects:
            raise LmmError(f"root has shape {matrix.shape}. Give a row for each effect of {self._name!r}.")
        variances = np.zeros(self.num_rows)
        for column in matrix.T:
            loaded = Z.times(column)
            if starts is None:
                variances += loaded**2 * (
                    1.0 if self._known is None else self._known.diagonal()[grouping.codes]
                )
                continue
            part = as_sparse(self._entries, loaded)
            related = part if self._known is None else part @ self._known.matrix()
            variances += np.asarray(related.multiply(part).sum(axis=1)).ravel()
        return variances

    def _by_row(self) -> Entries:
        if self._entries.starts is not None:
            raise LmmError(f"This needs one level of each grouping in a row, and {self._name!r} has several.")
        return self._entries

    def __repr__(self) -> str:
        return f"<Term {self._name!r}: {self.num_levels} x {self.num_effects}, {self._structure}>"

    def _read_known(self, known: MatrixLike | KnownCovariance) -> KnownCovariance:
        size = self.num_levels
        if not isinstance(known, KnownCovariance):
            axes = [list(getattr(known, axis)) for axis in ("index", "columns") if hasattr(known, "iloc")]
            if any(axis != self.levels.tolist() for axis in axes):
                raise LmmError(
                    f"The known covariance of {self._name!r} is taken by position, and its labels are not "
                    "the term's levels in ascending order. Reorder it, as with .loc[levels, levels]."
                )
            is_on_levels = tuple(getattr(known, "shape", ())) == (size, size)
            known = KnownCovariance(known, labels=self._levels if is_on_levels else None, name=self._name)
        if known.num_levels != size:
            raise LmmError(
                f"The known covariance of {self._name!r} has {count(known.num_levels, 'row')}. Give one for "
                f"each of its {size:,} levels, in ascending order of their labels."
            )
        return known


def read_covariance(term: Term, given: ArrayLike) -> Floats:
    """A copy, checked to be a covariance with the term's structure."""
    what, size = f"The covariance of {term.name!r}", term.num_effects
    matrix = np.array(real_array(given, what), dtype=np.float64, ndmin=2)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise LmmError(f"{what} must be a finite {size} x {size} matrix; its shape is {matrix.shape}.")
    variances = np.diag(matrix)
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    with np.errstate(over="ignore", invalid="ignore"):
        correlation = matrix / sd[:, None] / sd
    if (
        matrix[variances <= 0].any()
        or not np.abs(correlation).max() < 2
        or np.abs(correlation - correlation.T).max() > 1e-8
        or np.linalg.eigvalsh(correlation)[0] < -1e-8
    ):
        raise LmmError(f"{what} is not symmetric and positive semi-definite: {matrix.tolist()}.")
    if term.structure == "diag" and np.abs(np.tril(correlation, -1)).max() > 1e-8:
        raise LmmError(f"{what} must be diagonal, as its structure is 'diag'.")
    if term.hom and np.ptp(variances) > 1e-8 * variances.max():
        raise LmmError(f"{what} must have equal variances, as hom is true.")
    return matrix


def read_covariances(
    terms: Sequence[Term], given: Iterable[ArrayLike], name: str = "covariances"
) -> list[Floats]:
    """`read_covariance` for each term."""
    is_list = isinstance(given, Sized) and not isinstance(given, str | Mapping) and np.iterable(given)
    if not is_list or len(listed := list(given)) != len(terms):
        raise LmmError(f"{name} must be a list with a covariance matrix for each of the {len(terms)} terms.")
    return [read_covariance(term, matrix) for term, matrix in zip(terms, listed, strict=True)]
