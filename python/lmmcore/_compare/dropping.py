"""Likelihood-ratio tests of each term that a model can lose, as R's `drop1` and lmerTest's `ranova`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._common.checks import choice
from .._common.methods import require_likelihood
from .._common.types import Seed
from .._errors import LmmError
from .._formula import Bound
from .._formula.matrices.layout import ColumnLayout, TermColumns, lay_out
from .._formula.matrices.matrix import MatrixBuilder
from .._formula.tables.table import VectorTable
from .._formula.tables.values import Numbers
from .._formula.text.terms import variables_of
from .._formula.variables.expressions import Evaluator
from .._model_data import ModelData
from ..core import Columns, Control, Design, Solution, Term
from .likelihood_ratio import NO_TEST, Candidate, likelihood_ratio, ratio_table, read_request, refit
from .nesting import Place


def drop1(
    model: ModelData, solution: Solution, terms: str, test: str, n: int, seed: Seed, control: Control | None
) -> pd.DataFrame:
    """`Fit.drop1`."""
    is_fixed = choice(terms, "terms", ("fixed", "random")) == "fixed"
    require_likelihood(solution.method, "drop1")
    model.require_rows("drop1")
    request, residual = read_request(test, n, seed, control), model.design.residual
    if not is_fixed and not model.bound.terms:
        raise LmmError("The model has no random term to drop. To test residual=, fit both and use compare().")
    method = "ml" if is_fixed else solution.method
    whole = Candidate(model, solution, model.bound.spec.formula.text)
    if method != solution.method:
        whole = refit(model, solution, method, control, whole.name, is_refitted=True)
    # With the same covariances there is nothing to find out, unless they follow the fitted values.
    place = Place(0, identified=True) if is_fixed and not (residual and residual.fitted) else None
    labels, rows = ["<none>"], [whole.row(NO_TEST)]
    for label, smaller in (_without_fixed if is_fixed else _without_random)(model):
        name = f"{whole.name} without {label}"
        small = refit(smaller, solution, method, control, name, is_refitted=whole.is_refitted)
        labels.append(label)
        rows.append(small.row(likelihood_ratio(small, whole, request, place), whole))
    return ratio_table(rows, labels)


def _outermost(layout: ColumnLayout) -> list[TermColumns]:
    """The terms that are part of no interaction. The intercept is not among them."""
    products = [set(term.variables) for term in layout.terms]
    return [
        term
        for term, own in zip(layout.terms, products, strict=True)
        if own and not any(own < other for other in products)
    ]


def _without_fixed(model: ModelData) -> Iterator[tuple[str, ModelData]]:
    """The columns are those of the shorter formula. In 0 + a + b, b takes over the constant from a."""
    bound, spec = model.bound, model.bound.spec
    for term in _outermost(spec.fixed):
        others = tuple(product for product in spec.formula.fixed if product != term.variables)
        layout = lay_out(spec.formula, others, spec.predictors)
        is_recoded = len(layout.names) + len(term.columns) != len(spec.fixed.names)
        X = _built_again(bound, layout) if is_recoded else _without_columns(bound.X, term.columns)
        yield term.name, _with(model, X, bound.terms)


def _without_columns(X: Columns, term: range) -> Columns:
    def moved(position: int) -> int:
        return position if position < term.start else position - len(term)

    dense = {moved(position): values for position, values in X.dense.items() if position not in term}
    sparse = tuple(replace(part, start=moved(part.start)) for part in X.sparse if part.start not in term)
    return Columns(X.num_rows, X.num_columns - len(term), dense, sparse)


def _built_again(bound: Bound, layout: ColumnLayout) -> Columns:
    spec, values = bound.spec, {}
    columns = {
        name: own.columns[0] if isinstance(own, Numbers) else own for name, own in bound.inputs.items()
    }
    evaluator = Evaluator(VectorTable(columns, bound.rows.used), spec.learned)
    for key in variables_of(term.variables for term in layout.terms):
        read = evaluator.value if spec.predictors[key].levels is None else evaluator.labels
        values[key] = spec.conform(key, read(spec.formula.nodes[key]))
    return MatrixBuilder(values, bound.rows.used).build(layout, sparse=True)


def _without_random(model: ModelData) -> Iterator[tuple[str, ModelData]]:
    """A term loses one effect at a time, and goes whole if it has but one, or if its effects are tied."""
    bound, spec, seen = model.bound, model.bound.spec, list[str]()
    for position, (term, layout) in enumerate(zip(bound.terms, spec.random, strict=True)):
        effects = [each.name for each in layout.terms if each.variables]
        effects = ["0", *effects] if len(effects) == len(layout.terms) else effects
        written = f"({' + '.join(effects) or '1'} | {term.name})"
        written = written if term.structure == "us" else term.structure + written
        droppable: Sequence[TermColumns | None]
        if term.structure == "us":
            droppable = _outermost(layout)
        else:
            droppable = list(layout.terms) if term.structure == "diag" and not term.hom else []
        for effect in droppable or [None]:
            rest = [] if effect is None else _without_effect(model, term, layout, effect)
            label = f"{effect.name} in {written}" if effect and rest else written
            seen.append(label)
            label += f" [{seen.count(label)}]" if seen.count(label) > 1 else ""
            yield label, _with(model, bound.X, [*bound.terms[:position], *rest, *bound.terms[position + 1 :]])


def _without_effect(model: ModelData, term: Term, layout: ColumnLayout, effect: TermColumns) -> list[Term]:
    """The term that is left, if any. (0 + f | g) leaves (1 | g), since the levels of f add up to that."""
    starts, grouping, old = term.entries
    kept = [old.dense[j] for j in range(term.num_effects) if j not in effect.columns]
    predictors = model.bound.spec.predictors
    # Of the terms without numbers, the intercept among them, the first spans the constant.
    by_level = [
        each
        for each in layout.terms
        if all(key in predictors and predictors[key].levels is not None for key in each.variables)
    ]
    if term.structure == "us" and by_level[:1] == [effect] and (not kept or len(by_level) > 1):
        kept.insert(0, old.times(np.isin(range(old.num_columns), effect.columns).astype(np.float64)))
    if not kept:
        return []
    Z = Columns(old.num_rows, len(kept), dict(enumerate(kept)))
    return [Term(grouping, Z, structure=term.structure, known=term.known, name=term.name, starts=starts)]


def _with(model: ModelData, X: Columns, terms: Sequence[Term]) -> ModelData:
    """Its arrays are those of the smaller model. Its names are still the larger's, and are not read."""
    old = model.design
    solver = "iterative" if old.solver == "iterative" else "auto"
    design = Design(
        X,
        terms,
        model.prior_weights(),
        sigma=old.sigma,
        residual=old.residual,
        threads=old.threads,
        solver=solver,
    )
    return ModelData(model.bound._replace(X=X, terms=list(terms)), design)
