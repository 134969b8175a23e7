"""Linear maps between codings of the same terms. No rows are involved.

A factor's functions have the basis: the constant, and the indicator of each level but the first. Products of
these, times the columns of numeric variables, are the canonical basis, in which any coding can be written.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._errors import LmmError
from .matrices.coding import Coding, Predictor, code
from .matrices.layout import ColumnLayout, lay_out
from .spec import Spec
from .tables.values import Contrast
from .text.terms import variables_of


class CanonicalBasis:
    """Its methods give sparse matrices with a row for each function of the basis."""

    def __init__(self, spec: Spec) -> None:
        for key in variables_of(spec.formula.fixed):
            variable = spec.predictors[key]
            if 0 < len(variable.contrast.fields) < variable.width - 1:
                raise LmmError(
                    f"{variable.name} has fewer contrasts than its levels allow, so an analysis of variance "
                    "is not defined for it. Use test() on its coefficients."
                )
        self._spec = spec
        self._positions: dict[frozenset[tuple[str, int]], int] = {}
        plain = {key: replace(variable, contrast=Contrast()) for key, variable in spec.predictors.items()}
        self.treatment_layout = lay_out(spec.formula, spec.formula.fixed, plain)

    def of_layout(self, layout: ColumnLayout) -> sparse.csc_matrix:
        """The columns of the fixed effects in some coding. The matrix is square and invertible."""
        return self._of_runs([run.codings for run in layout.runs])

    def of_indicators(self) -> sparse.csc_matrix:
        """The overparameterised model: each term with an indicator for every combination of its levels."""
        variables, terms = self._spec.predictors, self._spec.fixed.terms
        return self._of_runs(
            [[code(key, variables[key], reduced=False) for key in term.variables] for term in terms]
        )

    def _of_runs(self, runs: Sequence[Sequence[Coding]]) -> sparse.csc_matrix:
        parts = []
        for codings in runs:
            product = sparse.coo_matrix(np.ones((1, 1)))
            functions = []
            for coding in codings:
                variable = self._spec.predictors[coding.variable]
                product = sparse.kron(_in_basis(coding, variable), product, format="coo")
                first = -1 if variable.levels is None else 0
                functions.append(
                    [() if j == first else ((coding.variable, j),) for j in range(variable.width)]
                )
            keys = [frozenset(itertools.chain(*picks)) for picks in itertools.product(*reversed(functions))]
            rows = np.array([self._positions.setdefault(key, len(self._positions)) for key in keys])
            shape = (len(self._spec.fixed.names), product.shape[1])
            parts.append(sparse.coo_matrix((product.data, (rows[product.row], product.col)), shape))
        return sparse.hstack(parts, format="csc")


def _in_basis(coding: Coding, variable: Predictor) -> sparse.spmatrix:
    if variable.levels is None:
        return sparse.identity(variable.width)
    by_level = np.eye(variable.width)[:, coding.levels] if coding.matrix is None else coding.matrix
    return sparse.coo_matrix(np.vstack([by_level[0], by_level[1:] - by_level[0]]))
