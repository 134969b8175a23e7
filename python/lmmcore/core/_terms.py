"""A random term: effects for each level of a grouping."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LmmError
from ._basis import read_basis
from ._columns import Columns, Floats, Grouping
from ._inputs import choice, read_groups, read_matrix, real_array
from ._marginal import Known

STRUCTURES = ("us", "diag", "cs", "ar1", "toep")
MAX_EFFECTS = 200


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
        name: What messages call the grouping.
    """

    __slots__ = ("_Z", "_basis", "_grouping", "_hom", "_known", "_levels", "_name", "_structure")

    _levels: NDArray[Any] | None

    def __init__(
        self,
        groups: Any,
        Z: Any = None,
        *,
        structure: str | None = None,
        hom: bool | None = None,
        basis: Mapping[Any, Any] | None = None,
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
        self._known: Known | None = None
        self._grouping, self._levels = (groups, None) if isinstance(groups, Grouping) else read_groups(groups)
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

    @property
    def name(self) -> str:
        """What messages call the grouping."""
        return self._name

    @property
    def levels(self) -> NDArray[Any]:
        """The distinct labels in ascending order, which is the order of the term's conditional modes."""
        return np.arange(self._grouping.num_levels) if self._levels is None else self._levels.copy()

    @property
    def num_effects(self) -> int:
        """The number of effects of each level."""
        return self._Z.num_columns

    def __repr__(self) -> str:
        return f"<Term {self._name!r}: {self._grouping.num_levels} x {self.num_effects}, {self._structure}>"

    def _spec(self, numbers: Mapping[Hashable, int]) -> tuple[Any, ...]:
        """As the core takes it. `numbers` is by name, for the parameters of the bases."""
        columns = [self._Z.dense[position] for position in range(self._Z.num_columns)]
        name = self._name.encode(errors="replace").decode()
        basis = [(numbers[key], matrix) for key, matrix in self._basis.items()]
        codes, num_levels = self._grouping.codes, self._grouping.num_levels
        return name, codes, num_levels, columns, self._structure, self._hom, basis, self._known

    def _level_variances(self) -> Floats:
        """For each row, the multiple of the covariance that its level has."""
        if self._known is None:
            return np.ones(len(self._grouping.codes))
        return np.asarray(self._known.matrix().diagonal()[self._grouping.codes])

    def _read_covariance(self, given: Any) -> Floats:
        """A copy, checked to be a covariance with this term's structure."""
        what, size = f"The covariance of {self._name!r}", self.num_effects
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
        if self._structure == "diag" and np.abs(np.tril(correlation, -1)).max() > 1e-8:
            raise LmmError(f"{what} must be diagonal, as its structure is 'diag'.")
        if self._hom and np.ptp(variances) > 1e-8 * variances.max():
            raise LmmError(f"{what} must have equal variances, as hom is true.")
        return matrix


def rows_of(term: Term) -> tuple[Grouping, Columns]:
    """Its level codes and its Z."""
    return term._grouping, term._Z


def on_rows(term: Term, grouping: Grouping, Z: Columns) -> Term:
    """A term with the same name and covariance structure, on other rows."""
    other = copy.copy(term)
    other._grouping, other._Z, other._levels = grouping, Z, None
    return other


def form_of(term: Term) -> tuple[object, ...]:
    """Equal for terms that differ only in their rows."""
    basis = [(key, matrix.tolist()) for key, matrix in term._basis.items()]
    return term.name, term.num_effects, term._structure, term._hom, basis
