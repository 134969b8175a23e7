"""Which columns and expressions of a formula a reference grid may vary, and their margins on the rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from .._common.types import Floats
from .bound import Bound
from .margins import Cells, Margins, Spread, Variable
from .spec import Spec
from .tables.table import VectorTable
from .tables.values import Categorical, Numbers, Value
from .text.syntax import Node, names_in
from .text.terms import Formula, variables_of
from .variables.expressions import Evaluator, Learned
from .variables.factor_functions import ON_LABELS, takes_labels
from .variables.functions import CONVERSIONS

# The most combinations of levels in a table of totals, and the most values of a covariate that has a table.
_MOST_CELLS, _FEW_VALUES = 10_000, 32


class _Source(NamedTuple):
    """An expression whose values some predictors take for labels."""

    node: Node
    readers: list[Node]
    whole: list[
        Node
    ]  # those that are this factor and nothing else, such as relevel(factor(age > 45), "TRUE")

    @property
    def variable(self) -> Node:
        """What the grid would vary."""
        return self.whole[0] if len(self.whole) == len(self.readers) == 1 else self.node


class GridReading:
    """All that any grid may vary. `factors` are the predictors that have levels, and `columns` the data's."""

    def __init__(self, formula: Formula, factors: Collection[str], columns: Collection[str]) -> None:
        self._formula, self.factors = formula, factors
        self.nodes = nodes = {
            key: formula.nodes[key] for key in (*variables_of(formula.fixed), *formula.offsets)
        }
        parts = [part for node in nodes.values() for part in node.walk()]
        self.as_labels = {
            each.value for part in parts for each in label_arguments(part) if each.kind == "name"
        }
        # The grid has no groups to take a mean in, and no missing values to make a level of.
        calls = {part.text: part for part in parts if part.kind == "call"}.values()
        self.unreachable = [
            call for call in calls if call.value in ("ave", "addNA") or "exclude" in call.tags
        ]
        self.conversions = [
            node for node in nodes.values() if is_call(node, CONVERSIONS) and node.args[0].kind == "name"
        ]
        self.sources: dict[str, _Source] = {}
        for node in nodes.values():
            for each in factor_sources(factors, node):
                source = self.sources.setdefault(each.text, _Source(each, [], []))
                source.readers.append(node)
                if node.text in factors and set(columns).isdisjoint(
                    names_in([with_names(node, {each.text: ""})])
                ):
                    source.whole.append(node)

    def margins(
        self,
        inputs: Mapping[str, Value],
        offset: Floats | None,
        weights: Floats | None,
        learned: Learned,
        size: int,
    ) -> Margins:
        """Of `size` rows, from the columns that the fixed terms and offsets read, and `offset=`."""
        kept = {name: own.columns[0] if isinstance(own, Numbers) else own for name, own in inputs.items()}
        evaluator = Evaluator(VectorTable(kept, size), learned)
        means = [node for node in self.unreachable if node.value == "ave"]
        read = names_in(with_names(node, {own.text: "" for own in means}) for node in self.nodes.values())
        values = {Variable("column", name): value for name, value in inputs.items() if name in read}
        converted = [node for node in self.conversions if _is_declared(inputs.get(node.args[0].value))]
        for node in (*(source.variable for source in self.sources.values()), *self.unreachable):
            read_as = evaluator.value if node.value == "ave" else evaluator.labels
            values[Variable("expression", node.text)] = read_as(node)
        values |= {Variable("expression", node.text): evaluator.value(node) for node in converted}
        if offset is not None:
            values[Variable("offset")] = Numbers([offset], True)
        spreads = {key: Spread.of(own) if isinstance(own, Numbers) else None for key, own in values.items()}
        return Margins(spreads, [Cells(values, weights)])

    def families(self, spreads: Mapping[Variable, Spread | None]) -> list[tuple[list[Variable], int]]:
        """The variables whose totals stand in for the rows, each set with the most cells that are kept of it.

        First come all discrete ones, then those of each term, and then each alone. A covariate within a
        factor, as in `factor(t + 1)`, has totals only if its values are few. A set may be empty.
        """
        discrete = [
            key
            for key, spread in spreads.items()
            if spread is None
            or spread.has_two_values
            or (key.kind == "column" and key.name in self.as_labels)
        ]
        families = [discrete]
        for product in (*self._formula.fixed, *((key,) for key in self._formula.offsets)):
            parts = [part for key in product for part in self.nodes[key].walk()]
            read = {
                Variable("column", own.value) if own.kind == "name" else Variable("expression", own.text)
                for own in parts
            }
            families.append([key for key in discrete if key in read])
        calls = [part for node in self.nodes.values() for part in node.walk() if is_call(part, ON_LABELS)]
        within = [Variable("column", name) for name in names_in(calls)]
        alone = [
            ([key], _MOST_CELLS) if key in discrete else ([key] * (key in within), _FEW_VALUES)
            for key in spreads
        ]
        return [(family, _MOST_CELLS) for family in families] + alone

    def totals(self, margins: Margins) -> list[Cells | None]:
        """From the rows, a table for each of the `families`, or None if it is empty or too large."""
        found: list[Cells | None] = []
        for family, most in self.families(margins.spreads):
            tables = (
                own for own in (*found[:1], *margins.tables) if own and set(family) <= own.values.keys()
            )
            found.append(next(tables).totals(family, most) if family else None)
        return found


def reading_of(spec: Spec, columns: Collection[str]) -> GridReading:
    """That of a fitted model."""
    return GridReading(
        spec.formula, {key for key, own in spec.predictors.items() if own.levels is not None}, columns
    )


def margins_of(bound: Bound) -> Margins:
    """Those that were kept in place of the rows, or else the rows."""
    if bound.margins is not None:
        return bound.margins
    arrays = bound.inputs, bound.offset_option, bound.weights
    return reading_of(bound.spec, bound.inputs).margins(*arrays, bound.spec.learned, bound.rows.used)


def _is_declared(value: Value | None) -> bool:
    return isinstance(value, Categorical) and value.origin == "declared"


def factor_sources(factors: Collection[str], variable: Node) -> list[Node]:
    """The expressions whose values a predictor takes for labels: `age > 45` in `factor(age > 45)`."""
    is_factor = is_call(bare(variable), ON_LABELS) or variable.text in factors
    return _label_expressions(variable) if is_factor else []


def _label_expressions(node: Node) -> list[Node]:
    node = bare(node)
    if is_call(node, ON_LABELS):
        return [each for argument in label_arguments(node) for each in _label_expressions(argument)]
    return [] if node.kind == "name" else [node]


def label_arguments(node: Node) -> list[Node]:
    if not is_call(node, ON_LABELS) or not names_in([node]):
        return []
    arguments = (bare(each) for position, each in enumerate(node.args) if takes_labels(node, position))
    return [each for each in arguments if each.kind != "string"]


def is_call(node: Node, functions: Collection[str]) -> bool:
    return node.kind == "call" and node.value in functions


def bare(node: Node) -> Node:
    """Without I() and parentheses around it."""
    while node.kind == "group" or is_call(node, ("I",)):
        node = node.args[0]
    return node


def with_names(node: Node, names: Mapping[str, str]) -> Node:
    """With a name in place of each of some expressions. All texts stay, as they are the keys of a Spec."""
    if node.text in names:
        return Node("name", names[node.text], node.text, node.position)
    return replace(node, args=tuple(with_names(argument, names) for argument in node.args))
