"""What a reference grid varies: the data's columns, and the expressions that count as columns of their own.

`factor(age > 45)` is a factor with two levels, which the mean of `age` does not describe. Such an expression
is replaced, in a copy of the formula, by a name under which the grid supplies its values.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.types import Floats
from .bound import Bound
from .spec import Spec
from .tables.table import VectorTable
from .tables.values import Categorical, Numbers, Value
from .text.syntax import Node, names_in
from .text.terms import variables_of
from .variables.expressions import Evaluator
from .variables.factor_functions import ON_LABELS, takes_labels
from .variables.functions import CONVERSIONS


class GridVariables(NamedTuple):
    """A model in terms of the grid's variables."""

    spec: Spec  # whose fixed terms and offsets read only `observed`
    observed: dict[str, Value]  # on the rows used
    as_labels: set[str]  # those that the formula makes factors
    aliases: dict[str, str]  # the variable for each of its other names, in `plain_spelling`


def grid_variables(bound: Bound, by: Collection[str], at: Collection[str]) -> GridVariables:
    """An expression of the columns that are named in `by` and `at` follows their values."""
    spec, formula = bound.spec, bound.spec.formula
    nodes = {key: formula.nodes[key] for key in (*variables_of(formula.fixed), *formula.offsets)}
    as_labels = {
        argument.value
        for node in nodes.values()
        for part in node.walk()
        for argument in _label_arguments(part)
        if argument.kind == "name"
    }
    kept = {name: own.columns[0] if isinstance(own, Numbers) else own for name, own in bound.inputs.items()}
    evaluator = Evaluator(VectorTable(kept, bound.rows.used), spec.learned)
    values, names = dict(bound.inputs), {}
    for expression in _own_variables(bound, nodes, as_labels, {*by, *at}):
        name = expression.text
        while name in values:
            name += "'"
        is_number = _is_call(expression, ("ave",)) or (
            _is_call(expression, CONVERSIONS) and expression.text in nodes
        )
        values[name] = evaluator.value(expression) if is_number else evaluator.labels(expression)
        names[expression.text] = name
        if not is_number:
            as_labels.add(name)
        if expression.text in nodes and spec.predictors[expression.text].levels is not None:
            values[name] = spec.conform(expression.text, values[name])  # for the fitted order of its levels

    renamed = {key: _with_names(node, names) for key, node in nodes.items()}
    # As in emmeans, the means by `t` under factor(t + 1) are at each value of `t`.
    calls = [part for node in renamed.values() for part in node.walk() if _is_call(part, ON_LABELS)]
    as_labels |= {name for name in names_in(calls) if name in by and name not in at}
    read = names_in(renamed.values())
    observed = {name: value for name, value in values.items() if name in read}
    aliases = {
        plain_spelling(spelling): own[0]
        for key, node in renamed.items()
        if len(own := [name for name in names_in([node]) if name in observed]) == 1
        for spelling in (nodes[key].name, *(each.text for each in _factor_sources(spec, nodes[key])))
    }
    spec = replace(spec, formula=replace(formula, nodes=formula.nodes | renamed))
    return GridVariables(spec, observed, as_labels, aliases)


def plain_spelling(text: str) -> str:
    """Without spaces, and with one kind of quotes: `factor(age>45)` names `factor(age > 45)` too."""
    return "".join(text.split()).replace('"', "'")


def has_two_values(column: Floats) -> bool:
    """At most. Then both are on the grid."""
    column = column[np.isfinite(column)]
    return not len(column) or bool(((column == column.min()) | (column == column.max())).all())


def _own_variables(
    bound: Bound, nodes: Mapping[str, Node], as_labels: set[str], named: Collection[str]
) -> Iterator[Node]:
    """The expressions that the grid varies in place of the columns that they read."""
    inputs, spelled = bound.inputs, {plain_spelling(name) for name in named if name not in bound.inputs}
    sources: dict[str, Node] = {}
    readers: dict[str, list[Node]] = {}
    for node in nodes.values():
        for source in _factor_sources(bound.spec, node):
            sources[source.text] = source
            readers.setdefault(source.text, []).append(node)
    # The columns that the model also reads as they are.
    direct = set(names_in(_with_names(node, dict.fromkeys(sources, "")) for node in nodes.values()))

    for text, source in sources.items():
        # The variables that are this factor and nothing else, such as relevel(factor(age > 45), "TRUE").
        whole = [
            node
            for node in readers[text]
            if not inputs.keys() & names_in([_with_names(node, {text: ""})])
            and bound.spec.predictors[node.text].levels is not None
        ]
        covariates = {
            name
            for name in (inputs.keys() - as_labels) & set(names_in([source]))
            if isinstance(value := inputs[name], Numbers) and not has_two_values(value.columns[0])
        }
        is_named = any(plain_spelling(each.text) in spelled for each in (source, *whole))
        # In x + I(x > 0), the step is part of the curve in x.
        is_step = all(_bare(node).text == text for node in readers[text]) and covariates & direct
        if is_named or (covariates.difference(named) and not is_step):
            yield whole[0] if len(whole) == len(readers[text]) == 1 else source

    # The grid has no groups to take a mean in, and no missing values to make a level of.
    calls = {part.text: part for node in nodes.values() for part in node.walk() if part.kind == "call"}
    yield from (call for call in calls.values() if call.value in ("ave", "addNA") or "exclude" in call.tags)

    # As in emmeans, the numbers of a factor's levels are a covariate.
    for node in nodes.values():
        if _is_call(node, CONVERSIONS) and (column := node.args[0]).kind == "name":
            read = inputs.get(column.value)
            is_shared = column.value in names_in(each for each in nodes.values() if each is not node)
            is_named = column.value in named or plain_spelling(node.text) in spelled
            if isinstance(read, Categorical) and read.origin == "declared" and not is_shared and not is_named:
                yield node


def _factor_sources(spec: Spec, variable: Node) -> list[Node]:
    """The expressions whose values a predictor takes for labels: `age > 45` in `factor(age > 45)`."""
    if _is_call(_bare(variable), ON_LABELS):
        return _label_expressions(variable)
    is_factor = variable.text in spec.predictors and spec.predictors[variable.text].levels is not None
    return _label_expressions(variable) if is_factor else []


def _label_expressions(node: Node) -> list[Node]:
    node = _bare(node)
    if _is_call(node, ON_LABELS):
        return [each for argument in _label_arguments(node) for each in _label_expressions(argument)]
    return [] if node.kind == "name" else [node]


def _label_arguments(node: Node) -> list[Node]:
    if not _is_call(node, ON_LABELS):
        return []
    arguments = (_bare(each) for position, each in enumerate(node.args) if takes_labels(node, position))
    return [each for each in arguments if each.kind != "string"]


def _is_call(node: Node, functions: Collection[str]) -> bool:
    return node.kind == "call" and node.value in functions


def _bare(node: Node) -> Node:
    """Without I() and parentheses around it."""
    while node.kind == "group" or _is_call(node, ("I",)):
        node = node.args[0]
    return node


def _with_names(node: Node, names: Mapping[str, str]) -> Node:
    """With a name in place of each of some expressions. All texts stay, as they are the keys of a Spec."""
    if node.text in names:
        return Node("name", names[node.text], node.text, node.position)
    return replace(node, args=tuple(_with_names(argument, names) for argument in node.args))
