"""A formula bound to a table: the arrays for the core, and the Spec that describes them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from .._common.checks import choice
from .._common.types import MatrixLike
from .._errors import FormulaWarning, LmmError, warn
from .._wording import listing
from ..core import Columns, Grouping, Term
from .bound import Bound
from .known import KnownLike, LabelledCovariance, read_known
from .matrices.chosen_contrasts import ChosenContrasts, ContrastsLike
from .matrices.coding import Predictor
from .matrices.entries import entry_columns
from .matrices.matrix import MatrixBuilder
from .matrices.predictors import lay_out_model
from .residual import add_residual, bind_residual, read_residual, warn_if_ambiguous
from .spec import GroupSpec, Spec
from .tables.headers import warn_if_shifted
from .tables.libraries import ColumnLike
from .tables.sources import column_names, opened
from .tables.table import Table, TableLike
from .tables.text_checks import check_labels
from .tables.values import Categorical
from .text.dot import has_dot, write_out_dot
from .text.syntax import names_in, quote
from .text.terms import Formula, parse_formula
from .variables.expressions import Learned
from .variables.frame import Frame, check_rows_left
from .variables.groups import group_rows
from .variables.members import Members, add_members, check_members, members_in


def bind(
    text: str,
    data: TableLike | Table,
    *,
    weights: str | ColumnLike | None = None,
    offset: str | ColumnLike | None = None,
    missing: str = "drop",
    residual: str | None = None,
    residual_cov: MatrixLike | None = None,
    known: Mapping[str, KnownLike] | None = None,
    contrasts: ContrastsLike | None = None,
    threads: int | None = None,
    learned: Learned | None = None,
) -> Bound:
    """Evaluate a formula on a table, or raise an LmmError that says why it cannot be.

    `learned` has the states of calls that are not to learn from this table.
    """
    data = opened(data)
    options = [name for name in (weights, offset) if isinstance(name, str)]
    formula = read_formula(text, missing, lambda: column_names(data), options)
    if formula.caution:
        warn(formula.caution, FormulaWarning)
    chosen = None if contrasts is None else ChosenContrasts(contrasts, formula)
    warn_if_shifted(data)
    learned = {} if learned is None else learned
    structure = read_residual(residual, residual_cov)
    columns = formula.columns if structure is None else (*formula.columns, *structure.columns())
    table = data if isinstance(data, Table) else Table(data, (*columns, *options), threads)
    frame = read_frame(formula, table, learned, weights, offset)
    if structure is not None:
        add_residual(structure, frame)
        warn_if_ambiguous(structure, table)
    inputs = {name: table.value(name) for name in formula.inner_columns if name in table}
    rows = frame.select_rows()
    check_rows_left(rows, missing)
    if rows.keep is not None:
        inputs = {name: value.take(rows.keep) for name, value in inputs.items()}

    values, layout = lay_out_model(formula, frame.values("predictor"), chosen)
    for name, key in formula.fixed_columns.items():
        inputs[name] = values[key]
    members = {name: members_in(frame, own, rows) for name, own in formula.memberships.items()}
    for membership in formula.memberships.values():
        check_members(frame, membership)
    factors = frame.factors("group")
    if members:
        factors = {**factors, **_member_labels(formula, members)}
    groupings, groups = group_all(formula, factors, layout.predictors, threads)
    builder = MatrixBuilder(values, rows.used, table.threads)
    X = builder.build(layout.fixed, sparse=True)
    matrices = [
        entry_columns(own, values, members[term.name])
        if term.name in members
        else builder.build(own, sparse=False)
        for term, own in zip(formula.random, layout.random, strict=True)
    ]
    related = {} if known is None else read_known(known, {name: own.levels for name, own in groups.items()})
    terms = random_terms(formula, groupings, matrices, related, members)
    errors, labels, places = (
        (None, None, None) if structure is None else bind_residual(structure, frame, rows, residual_cov)
    )

    offset_column = offset if isinstance(offset, str) else None
    offset_is_array = offset is not None and offset_column is None
    weights_column = weights if isinstance(weights, str) else None
    weights_are_array = weights is not None and weights_column is None
    spec = Spec(
        formula, learned, *layout, groups, offset_column, offset_is_array, weights_column, weights_are_array
    )
    if related:
        spec = replace(spec, known={name: own.levels for name, own in related.items()})
    y, totals = frame.total("response"), (frame.total("weights"), frame.total("offset"))
    return Bound(spec, rows, y, X, terms, *totals, inputs, errors, labels, frame.option("offset"), places)


def read_formula(
    text: str, missing: str, columns: Callable[[], list[str]], options: Iterable[str]
) -> Formula:
    """Parse a formula, and check the option `missing`.

    The table's `columns` are asked for if it has a `.`. Those in `options` are weights or an offset.
    """
    if not isinstance(text, str):
        raise LmmError(
            f"The formula comes first and is text, such as 'y ~ x + (1 | g)', not a {type(text).__name__}."
        )
    choice(missing, "missing", ("drop", "raise"))
    if not has_dot(text):
        return parse_formula(text)
    written, added = write_out_dot(text, columns())
    formula = parse_formula(written)
    other_uses = {*options, *names_in(formula.nodes[key] for key in (*formula.groupers, *formula.offsets))}
    named = other_uses.intersection(added, formula.fixed_columns)
    if twice := [name for name in added if name in named]:
        warn(
            f"As in R, '.' makes a fixed effect of {listing(twice)} too, which the model uses for groups, "
            f"weights or an offset. If that is not meant, write . - {quote(twice[0])}.",
            FormulaWarning,
        )
    return formula


def read_frame(
    formula: Formula,
    table: Table,
    learned: Learned,
    weights: str | ColumnLike | None,
    offset: str | ColumnLike | None,
) -> Frame:
    """All variables of a model, on all rows."""
    frame = Frame(formula, table, learned)
    frame.load()
    for name in formula.removed:
        table.require(name)
    frame.add("response", () if formula.response is None else (formula.response,))
    frame.add("predictor", formula.predictors)
    frame.add("group", formula.groupers, as_labels=True)
    for membership in formula.memberships.values():
        add_members(frame, membership)
    frame.add("offset", formula.offsets)
    frame.add_option("offset", offset)
    frame.add_option("weights", weights)
    return frame


def _member_labels(formula: Formula, members: Mapping[str, Members]) -> dict[str, Categorical]:
    """Those of the entries, by the text of mm()."""
    for name, own in members.items():
        if not len(own.rows):
            raise LmmError(f"The weights of {name} are 0 for all members. Take the term out of the formula.")
    return {formula.memberships[name].call.text: own.labels for name, own in members.items()}


def group_all(
    formula: Formula,
    factors: Mapping[str, Categorical],
    predictors: Mapping[str, Predictor],
    threads: int | None = None,
) -> tuple[dict[str, Grouping], dict[str, GroupSpec]]:
    """The row codes and the description of each distinct grouping."""
    used = {}
    for key, factor in factors.items():
        used[key] = factor.without_unused()
        if key not in predictors:
            check_labels(used[key], formula.nodes[key].name)
    groupings, groups = {}, {}
    for name, (variables, names, positions) in formula.groupings.items():
        groupings[name], levels = group_rows(
            name, variables, names, [used[key] for key in variables], threads
        )
        groups[name] = GroupSpec(levels, positions)
    return groupings, groups


def random_terms(
    formula: Formula,
    groupings: Mapping[str, Grouping],
    matrices: Iterable[Columns],
    known: Mapping[str, LabelledCovariance] = {},
    members: Mapping[str, Members] = {},
) -> list[Term]:
    """The core's terms, from the codes of each grouping and the Z of each term."""
    return [
        Term(
            groupings[term.name],
            Z,
            structure=term.structure,
            hom=term.hom,
            known=known[term.name].covariance if term.name in known else None,
            starts=members[term.name].starts if term.name in members else None,
            name=term.name,
        )
        for term, Z in zip(formula.random, matrices, strict=True)
    ]
