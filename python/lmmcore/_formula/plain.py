"""The short way to bind the commonest model: complete numeric columns by name, and integer groups.

All but the arrays then follows from the formula's text. Anything else, errors too, is left to `bind`.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._errors import LmmError
from ..core._arrays import code_integers, snapshot
from ..core._columns import Columns, Floats
from ..core._terms import Term
from .bound import Bound
from .coding import Variable
from .frame import Rows
from .groups import GroupLevels
from .layout import Layout, lay_out
from .random_terms import lay_out_random
from .spec import GroupSpec, Spec
from .table import plain_columns
from .terms import Formula, Product, variables_of
from .values import Factor, Numbers, Value


class _Plan(NamedTuple):
    numeric: tuple[str, ...]  # variables
    names: list[str]  # their columns, and then the groups'
    variables: dict[str, Variable]
    fixed: Layout
    random: list[Layout]
    inputs: tuple[str, ...]
    terms_of: list[tuple[int, ...]]  # by group


@lru_cache(maxsize=256)
def _plan(formula: Formula) -> _Plan | None:
    products = [
        *formula.fixed,
        *(product for term in formula.random for product in (*term.effects, term.grouping)),
    ]
    if (
        formula.response is None
        or formula.removed
        or any(term.structure in ("ar1", "toep") for term in formula.random)
        or any(node.kind != "name" for node in formula.nodes.values())
        or any(len(product) > 1 for product in products)
    ):
        return None
    numeric = (formula.response, *formula.predictors)
    variables = {key: Variable(formula.nodes[key].label) for key in formula.predictors}
    try:
        fixed, random = lay_out(formula, formula.fixed, variables), lay_out_random(formula, variables)
    except LmmError:
        return None
    return _Plan(
        numeric,
        [formula.nodes[key].value for key in (*numeric, *formula.groupers)],
        variables,
        fixed,
        random,
        variables_of(formula.fixed),
        [
            tuple(t for t, term in enumerate(formula.random) if term.grouping == (key,))
            for key in formula.groupers
        ],
    )


def bind_plain(formula: Formula, data: Any, threads: int | None) -> Bound | None:
    """What `bind` gives, or None if the model or the table is not that simple."""
    plan = _plan(formula)
    if plan is None or (columns := plain_columns(data, plan.names)) is None:
        return None
    labels, size = columns[len(plan.numeric) :], len(columns[0])
    if any(column.dtype != np.int64 for column in labels):
        return None
    copies, finite = snapshot(columns[: len(plan.numeric)], threads)
    if not all(finite):
        return None
    numbers: dict[str, Floats] = dict(zip(plan.numeric, copies, strict=True))

    def matrix(products: tuple[Product, ...]) -> Columns:
        return Columns(
            size, len(products), {j: numbers[each[0]] if each else None for j, each in enumerate(products)}
        )

    groups, by_term = {}, {}
    for key, name, column, positions in zip(
        formula.groupers, plan.names[len(numbers) :], labels, plan.terms_of, strict=True
    ):
        grouping, levels = code_integers(column, threads)
        part = Factor(np.arange(len(levels), dtype=np.int32), levels, "number")
        groups[name] = GroupSpec(GroupLevels(name, (key,), (name,), (part,)), positions)
        for t in positions:
            term = formula.random[t]
            by_term[t] = Term(
                grouping, matrix(term.effects), structure=term.structure, hom=term.hom, name=name
            )

    rows = Rows.all_of(size, None if type(data) is dict else data.index)
    inputs: dict[str, Value] = {
        formula.nodes[key].value: Numbers([numbers[key]], True) for key in plan.inputs
    }
    spec = Spec(formula, {}, plan.variables, plan.fixed, plan.random, groups, None, False)
    terms = [by_term[t] for t in range(len(by_term))]
    return Bound(spec, rows, copies[0], matrix(formula.fixed), terms, None, None, inputs)
