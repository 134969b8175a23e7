"""A formula bound to a table: the arrays for the core, and the Spec that describes them."""

from __future__ import annotations

from typing import Any

from .._errors import LmmError
from .._wording import show
from ..core._columns import Grouping
from ..core._inputs import choice
from ..core._memory import require_room
from ..core._terms import Term
from .bound import Bound
from .coding import Variable
from .expressions import Learned
from .frame import Frame, check_rows_left
from .groups import GroupLevels, group_rows
from .headers import warn_if_shifted
from .known import read_known
from .layout import lay_out
from .matrix import MatrixBuilder
from .plain import bind_plain
from .random_terms import check_serial_terms, lay_out_random, warn_of_double_bars
from .residual import add_residual, bind_residual
from .residual_formula import parse_residual
from .spec import GroupSpec, Spec
from .syntax import Node
from .table import Table
from .terms import Formula, parse_formula, variables_of
from .text_checks import check_labels, check_predictor
from .values import Factor, Numbers, Value


def bind(
    text: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    residual: Any = None,
    known: Any = None,
    threads: int | None = None,
    learned: Learned | None = None,
) -> Bound:
    """Evaluate a formula on a table, or raise an LmmError that says why it cannot be.

    `learned` has the states of calls that are not to learn from this table.
    """
    formula = read_formula(text, missing)
    warn_if_shifted(data)
    is_bare = weights is None and offset is None and residual is None and known is None and learned is None
    if is_bare and (bound := bind_plain(formula, data, threads)) is not None:
        return bound
    learned = {} if learned is None else learned
    structure = None if residual is None else parse_residual(residual)
    columns = formula.columns if structure is None else (*formula.columns, *structure.columns())
    table = data if isinstance(data, Table) else Table(data, columns, threads)
    frame = read_frame(formula, table, learned, weights, offset)
    if structure is not None:
        add_residual(structure, frame)
    inputs = frame.inner_columns((*variables_of(formula.fixed), *formula.offsets))
    rows = frame.select_rows()
    check_rows_left(rows, missing)

    values, variables = {}, {}
    for key, value in frame.values("predictor").items():
        values[key], variables[key] = _learn(formula.nodes[key], value)
    fixed = lay_out(formula, formula.fixed, variables)
    random = lay_out_random(formula, variables)
    warn_of_double_bars(formula, random)
    check_serial_terms(formula, frame.values("predictor"))
    groupings, groups = group_all(formula, frame.factors("group"), variables, threads)

    builder = MatrixBuilder(values, rows.used)
    X = builder.build(fixed, sparse=True)
    terms = []
    for term, layout in zip(formula.random, random, strict=True):
        name = formula.label(term.grouping)
        Z = None if term.effects == ((),) else builder.build(layout, sparse=False)
        terms.append(Term(groupings[name], Z, structure=term.structure, hom=term.hom, name=name))

    if known is not None:
        matrices = read_known(known, {name: group.levels for name, group in groups.items()})
        for each in terms:
            each._known = matrices.get(each.name)

    column = offset if isinstance(offset, str) else None
    options = column, column is None and offset is not None, weights if isinstance(weights, str) else None
    spec = Spec(formula, learned, variables, fixed, random, groups, *options)
    if rows.keep is not None:
        inputs = {name: value.take(rows.keep) for name, value in inputs.items()}
    for key in variables_of(formula.fixed):
        if formula.nodes[key].kind == "name":
            inputs[formula.nodes[key].value] = values[key]
    y = frame.total("response")
    errors, labels = (None, None) if structure is None else bind_residual(structure, frame)
    totals = frame.total("weights"), frame.total("offset")
    return Bound(spec, rows, y, X, terms, *totals, inputs, errors, labels, frame.option("offset"))


def read_formula(text: str, missing: str) -> Formula:
    """Parse a formula, and check the option `missing`."""
    if not isinstance(text, str):
        raise LmmError(
            f"The formula comes first and is text, such as 'y ~ x + (1 | g)', not a {type(text).__name__}."
        )
    choice(missing, "missing", ("drop", "raise"))
    return parse_formula(text)


def read_frame(formula: Formula, table: Table, learned: Learned, weights: Any, offset: Any) -> Frame:
    """All variables of a model, on all rows."""
    response = () if formula.response is None else (formula.response,)
    nodes = [formula.nodes[key] for key in (*response, *formula.predictors)]
    require_room(
        len(nodes) * table.num_rows,
        f"The formula's {len(nodes):,} variables on {table.num_rows:,} rows",
        "Use fewer, or read the rows in parts with Model.from_chunks.",
    )
    table.load([node.value for node in nodes if node.kind == "name"])
    for name in formula.removed:
        table.require(name)
    frame = Frame(formula, table, learned)
    frame.add("response", response)
    frame.add("predictor", formula.predictors)
    frame.add("group", formula.groupers, as_labels=True)
    frame.add("offset", formula.offsets)
    frame.add_option("offset", offset)
    frame.add_option("weights", weights)
    frame.require_numbers("response", "offset", "weights")
    return frame


def _learn(node: Node, value: Value) -> tuple[Value, Variable]:
    """A predictor with its final levels, and its description."""
    label = node.label
    if isinstance(value, Numbers):
        return value, Variable(label, value.fields)
    if value.origin == "logical":
        # As in R, both levels stay, so a constant one is an aliased column and not an error.
        return value, Variable(label, levels=value.levels, is_logical=True)
    value = value.without_unused()
    if (node.kind, node.value) != ("call", "as.character"):  # That call asks for levels.
        check_predictor(value, label)
    if len(value.levels) == 1:
        raise LmmError(
            f"The factor {label!r} has only one level, {show(value.levels[0])}, in the rows used. "
            "It has no effect to estimate: take it out of the formula."
        )
    check_labels(value, label)
    value = value.sorted()
    return value, Variable(label, levels=value.levels, contrast=value.contrast)


def group_all(
    formula: Formula, factors: dict[str, Factor], predictors: dict[str, Variable], threads: int | None = None
) -> tuple[dict[str, Grouping], dict[str, GroupSpec]]:
    """The row codes and the description of each distinct grouping."""
    factors = {key: factor.without_unused() for key, factor in factors.items()}
    for key, factor in factors.items():
        if key not in predictors:
            check_labels(factor, formula.nodes[key].label)
    groupings: dict[str, Grouping] = {}
    levels: dict[str, GroupLevels] = {}
    positions: dict[str, list[int]] = {}
    for position, term in enumerate(formula.random):
        name = formula.label(term.grouping)
        if name not in groupings:
            labels = tuple([formula.nodes[key].label for key in term.grouping])
            parts = [factors[key] for key in term.grouping]
            groupings[name], levels[name] = group_rows(name, term.grouping, labels, parts, threads)
        elif levels[name].variables != term.grouping:
            raise LmmError(f"Two different groupings are both named {name!r}. Rename the column.")
        positions.setdefault(name, []).append(position)
    return groupings, {name: GroupSpec(levels[name], tuple(positions[name])) for name in groupings}
