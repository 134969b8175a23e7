"""What a reference grid varies: the data's columns, and the expressions that count as columns of their own.

`factor(age > 45)` is a factor with two levels, which the mean of `age` does not describe. Such an expression
is replaced, in a copy of the formula, by a name under which the grid supplies its values.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from .._errors import LmmError
from .grid_reading import GridReading, bare, factor_sources, is_call, reading_of, with_names
from .margins import Margins, Variable
from .spec import Spec
from .text.syntax import Node, names_in
from .variables.factor_functions import ON_LABELS


class GridVariables(NamedTuple):
    """A model in terms of the grid's variables."""

    spec: Spec  # whose fixed terms and offsets read only `observed`
    observed: dict[str, Variable]
    as_labels: set[str]  # those that the formula makes factors
    aliases: dict[str, str]  # the variable for each of its other names, in `plain_spelling`


def grid_variables(spec: Spec, margins: Margins, by: Collection[str], at: Collection[str]) -> GridVariables:
    """An expression of the columns that are named in `by` and `at` follows their values."""
    values = {variable.name: variable for variable in margins.spreads if variable.kind == "column"}
    reading, formula, names = reading_of(spec, set(values)), spec.formula, {}
    nodes, as_labels = reading.nodes, set(reading.as_labels)
    for expression in _own_variables(reading, margins, {*by, *at}):
        name, variable = expression.text, Variable("expression", expression.text)
        if variable not in margins.spreads:
            raise LmmError(
                f"The fit does not keep the values of {expression.text}, which a reference grid needs."
            )
        while name in values:
            name += "'"
        values[name], names[expression.text] = variable, name
        if margins.spreads[variable] is None:
            as_labels.add(name)

    renamed = {key: with_names(node, names) for key, node in nodes.items()}
    # As in emmeans, the means by `t` under factor(t + 1) are at each value of `t`.
    calls = [part for node in renamed.values() for part in node.walk() if is_call(part, ON_LABELS)]
    as_labels |= {name for name in names_in(calls) if name in by and name not in at}
    read = names_in(renamed.values())
    observed = {name: value for name, value in values.items() if name in read}
    aliases = {
        plain_spelling(spelling): own[0]
        for key, node in renamed.items()
        if len(own := [name for name in names_in([node]) if name in observed]) == 1
        for spelling in (
            nodes[key].name,
            *(each.text for each in factor_sources(reading.factors, nodes[key])),
        )
    }
    spec = replace(spec, formula=replace(formula, nodes=formula.nodes | renamed))
    return GridVariables(spec, observed, as_labels, aliases)


def plain_spelling(text: str) -> str:
    """Without spaces, and with one kind of quotes: `factor(age>45)` names `factor(age > 45)` too."""
    return "".join(text.split()).replace('"', "'")


def _own_variables(reading: GridReading, margins: Margins, named: Collection[str]) -> Iterator[Node]:
    """The expressions that the grid varies in place of the columns that they read."""
    columns = {key.name: spread for key, spread in margins.spreads.items() if key.kind == "column"}
    nodes, spelled = reading.nodes.values(), {plain_spelling(name) for name in named if name not in columns}
    # The columns that the model also reads as they are.
    direct = set(names_in(with_names(node, dict.fromkeys(reading.sources, "")) for node in nodes))

    for text, source in reading.sources.items():
        covariates = {
            name
            for name in set(names_in([source.node])) - reading.as_labels
            if (spread := columns.get(name)) is not None and not spread.has_two_values
        }
        is_named = any(plain_spelling(each.text) in spelled for each in (source.node, *source.whole))
        # In x + I(x > 0), the step is part of the curve in x.
        is_step = all(bare(node).text == text for node in source.readers) and covariates & direct
        if is_named or (covariates.difference(named) and not is_step):
            yield source.variable

    yield from reading.unreachable

    # As in emmeans, the numbers of a factor's levels are a covariate.
    for node in reading.conversions:
        column = node.args[0].value
        is_shared = column in names_in(each for each in nodes if each is not node)
        is_named = column in named or plain_spelling(node.text) in spelled
        if Variable("expression", node.text) in margins.spreads and not is_shared and not is_named:
            yield node
