"""The hypothesis of each term in an analysis of variance, as SAS and lmerTest define them.

All are built in treatment coding, with its aliased columns left out, and then mapped to the fit's coding.
So the coding changes neither a hypothesis nor its basis, on which Satterthwaite's df depend a little.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import rq, solve_triangular
from scipy.sparse.linalg import splu

from .._common.types import Floats, Positions, Sparse
from .._errors import LmmError
from .._formula import Spec
from .._formula.recoding import CanonicalBasis
from .._formula.text.terms import Product
from .._model_data import ModelData

_ROUNDING = 1e-9


class TermHypotheses:
    """With K the independent columns of the treatment coding, X = K `to_treatment`."""

    def __init__(self, model: ModelData) -> None:
        self._model = model
        self._spec = spec = model.bound.spec
        self._basis = basis = CanonicalBasis(spec)
        layout = basis.treatment_layout
        self._solver = splu(basis.of_layout(layout))
        recoding = self._in_treatment(basis.of_layout(spec.fixed))
        dependences = model.design.null_space(exact_zeros=True)
        self._dropped, self._dependences = _echelon(
            _cleaned(recoding @ dependences, np.abs(recoding) @ np.abs(dependences))
        )
        self._kept = np.delete(np.arange(len(layout.names)), self._dropped)
        self._to_treatment = self._on_kept(recoding)
        self._columns = {
            term.variables: np.flatnonzero(np.isin(self._kept, term.columns)) for term in layout.terms
        }
        self._terms = [term for term in layout.terms if term.variables]

    def incomplete(self) -> list[str]:
        """The terms that have lost columns."""
        return [term.name for term in self._terms if len(self._columns[term.variables]) < len(term.columns)]

    def of_type(self, kind: int) -> dict[str, Floats]:
        """By term, rows with a column for each coefficient. A term that is wholly aliased has none."""
        products = [term.variables for term in self._terms]
        if kind == 1 or len(products) == 1:
            root = self._gram_root()
            rows = [_sequential(root, np.arange(len(root)), self._columns[term]) for term in products]
        else:
            rows = self._type_2(products) if kind == 2 else self._type_3(products)
        return {term.name: L @ self._to_treatment for term, L in zip(self._terms, rows, strict=True)}

    def _type_2(self, products: list[Product]) -> list[Floats]:
        """Each term after all others but those that contain it."""
        size, root, rows = len(self._kept), None, []
        for term in products:
            own, later = self._columns[term], self._containing(term)
            if not len(later):
                rows.append(np.eye(size)[own])
                continue
            root = self._gram_root() if root is None else root
            last = np.concatenate([own, later])
            rows.append(_sequential(root, np.concatenate([np.delete(np.arange(size), last), last]), own))
        return rows

    def _type_3(self, products: list[Product]) -> list[Floats]:
        """Each term's estimable functions in the overparameterised model, orthogonal to its containers'."""
        functions = self._on_kept(self._in_treatment(self._basis.of_indicators()))
        rows = []
        for term in products:
            own, later = self._columns[term], self._containing(term)
            L = np.eye(len(self._kept))[own]
            if len(later):
                sizes = np.linalg.norm(functions[later], axis=1)
                along = np.linalg.lstsq(functions[later].T / sizes, functions[own].T, rcond=None)[0]
                L[:, later] = -_cleaned(along, 1e-4 * np.abs(along).max(axis=0, initial=0)).T / sizes
            rows.append(L)
        return rows

    def _containing(self, term: Product) -> Positions:
        found = [columns for other, columns in self._columns.items() if _contains(self._spec, other, term)]
        return np.concatenate([np.empty(0, np.intp), *found])

    def _in_treatment(self, canonical: Sparse) -> Floats:
        solved = self._solver.solve(canonical.toarray())
        return _cleaned(solved, 1e-4 * np.abs(solved).max(axis=0))

    def _on_kept(self, combinations: Floats) -> Floats:
        """Combinations of all treatment columns as combinations of K."""
        return np.asarray(
            combinations[self._kept] - self._dependences[self._kept] @ combinations[self._dropped]
        )

    def _gram_root(self) -> Floats:
        """An upper triangular R with R'R = K'K. As in lmerTest, the weights play no part."""
        plain = self._model.unweighted_root()
        if (rank := plain.shape[1]) != len(self._kept):
            raise LmmError(
                f"The fixed effects have rank {len(self._kept)} with the weights and {rank} without, "
                "so this type of hypothesis is not defined. Remove the nearly aliased terms, or use test()."
            )
        root = self._to_treatment @ plain
        sizes = np.linalg.norm(root, axis=1)
        upper = rq(root / sizes[:, None], mode="r")
        return np.asarray(solve_triangular(upper, np.eye(len(root))) / sizes)


def _contains(spec: Spec, outer: Product, inner: Product) -> bool:
    """`outer` has the variables of `inner` and further factors, but no further numeric ones."""
    further = set(outer) - set(inner)
    return set(inner) < set(outer) and all(spec.predictors[key].levels is not None for key in further)


def _sequential(root: Floats, order: Positions, own: Positions) -> Floats:
    """The rows `own` of the unit upper triangular factor of K'K, with the columns taken in `order`."""
    in_order = (order == np.arange(len(order))).all()
    triangle = root if in_order else np.linalg.qr(root[:, order], mode="r")
    rows = np.empty_like(triangle)
    rows[np.ix_(order, order)] = triangle / np.diag(triangle)[:, None]
    return np.asarray(rows[own])


def _cleaned(values: Floats, reach: Floats) -> Floats:
    """With exact zeros for what is left of a cancellation among numbers of size `reach`."""
    return np.where(np.abs(values) > _ROUNDING * reach, values, 0.0)


def _echelon(basis: Floats) -> tuple[list[int], Floats]:
    """The columns that depend on earlier ones, and a basis of the null space that is the identity on them."""
    basis, pivots = basis.copy(), []
    for j in range(basis.shape[1]):
        pivot = int(np.flatnonzero(basis[:, j:].any(axis=1))[-1])
        shares = np.abs(basis[pivot, j:]) / np.abs(basis[:, j:]).max(axis=0)
        best = j + int(shares.argmax())
        basis[:, [j, best]] = basis[:, [best, j]]
        basis[:, j] /= basis[pivot, j]
        others = np.setdiff1d(np.flatnonzero(basis[pivot]), [j])
        step = np.outer(basis[:, j], basis[pivot, others])
        basis[:, others] = _cleaned(basis[:, others] - step, np.abs(step))
        pivots.append(pivot)
    return pivots, basis
