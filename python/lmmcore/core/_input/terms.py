"""A random term: effects for each level of a grouping."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import choice, real_array
from ..._common.keywords import refuses_unknown
from ..._common.limits import MAX_EFFECTS
from ..._common.methods import STRUCTURES
from ..._common.types import AnyArray, Floats, MatrixLike
from ..._errors import LmmError
from ..._wording import count
from .basis import read_basis
from .columns import Columns
from .grouping import Grouping, read_groups
from .known import KnownCovariance
from .reading import read_matrix

Key = TypeVar("Key", bound=Hashable)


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
    """

    __slots__ = ("_Z", "_basis", "_grouping", "_hom", "_known", "_levels", "_name", "_structure")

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
        self._grouping, self._levels = read_groups(groups, "groups")
        num_rows = len(self._grouping.codes)
        columns = Columns(num_rows, 1, {0: None}) if Z is None else read_matrix(Z, "Z")
        if columns.num_rows != num_rows or not 1 <= columns.num_columns <= MAX_EFFECTS:
            raise LmmError(
                f"Z of {self._name!r} has shape {(columns.num_rows, columns.num_columns)}. Give a row for "
                f"each of the {num_rows} labels, and from 1 to {MAX_EFFECTS} columns: one for each effect "
                "of a single group."
            )
        self._Z = columns.densified()
        self._basis = {} if basis is None else read_basis(basis, self._Z.num_columns, self._name)
        self._known = None if known is None else self._read_known(known)

    @property
    def name(self) -> str:
        """What messages call the grouping."""
        return self._name

    @property
    def levels(self) -> AnyArray:
        """The distinct labels in ascending order, which is the order of the term's conditional modes."""
        return np.arange(self._grouping.num_levels) if self._levels is None else self._levels.copy()

    @property
    def num_effects(self) -> int:
        """The number of effects of each level."""
        return self._Z.num_columns

    @property
    def grouping(self) -> Grouping:
        """The position of each row's label in `levels`."""
        return self._grouping

    @property
    def Z(self) -> Columns:
        """The effects' columns, which are all dense."""
        return self._Z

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

    def __repr__(self) -> str:
        return f"<Term {self._name!r}: {self._grouping.num_levels} x {self.num_effects}, {self._structure}>"

    def _read_known(self, known: MatrixLike | KnownCovariance) -> KnownCovariance:
        size = self._grouping.num_levels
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
