"""Two new tables whose rows share groups: one with responses, and one to predict."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common.types import Codes, Floats
from .._errors import LmmError
from .residual import add_residual
from .residual_labels import ResidualLabels, name_of
from .spec import NewRows, Spec
from .tables.libraries import ColumnLike
from .tables.table import TableLike
from .text.residual_formula import ResidualFormula
from .variables.frame import Frame
from .variables.groups import GroupLevels, group_rows


class GivenRows(NamedTuple):
    """The arrays on the complete rows of both tables. The groups that the given table names, even in rows
    that miss a value, are numbered after the fitted ones.
    """

    given: NewRows
    y: Floats
    new: NewRows
    # The residuals' groups of the given rows and then of the new ones, with -1 for one that is not named.
    groups: Codes | None


def bind_given(
    spec: Spec,
    labels: ResidualLabels | None,
    tables: tuple[TableLike, TableLike],
    weights: tuple[str | None, str | ColumnLike | None],
    allow_new_groups: bool,
) -> GivenRows:
    """The pairs are for the given table and the new one."""
    residual = None if labels is None else labels.formula
    nodes = () if residual is None else residual.groups
    try:
        frame = _frame(spec, residual, tables[0], weights[0])
        frame.add("response", () if spec.formula.response is None else (spec.formula.response,))
        if frame.total("response") is None:
            raise LmmError("The formula has no response, so the rows have no values to give.")
        named = {name: _named(frame, group.levels) for name, group in spec.groups.items()}
        keys, names = tuple(node.text for node in nodes), tuple(node.name for node in nodes)
        series = _named(frame, GroupLevels(name_of(nodes), keys, names, ())) if nodes else None
        given = spec.rows_in(frame, named=named)
    except LmmError as error:
        raise LmmError(f"In given=: {error}") from None
    y, other = frame.total("response"), _frame(spec, residual, tables[1], weights[1])
    assert y is not None
    for levels in (*named.values(), *([] if series is None else [series])):
        levels.check_new([other.factors("group")[key] for key in levels.variables], known_as="given")
    new = spec.rows_in(other, allow_new_groups=allow_new_groups, named=named)
    if series is None:
        return GivenRows(given, y, new, None)
    codes = [series.locate([each.factors("group")[key] for key in keys]) for each in (frame, other)]
    return GivenRows(given, y, new, np.concatenate(codes))


def _frame(
    spec: Spec, residual: ResidualFormula | None, data: TableLike, weights: str | ColumnLike | None
) -> Frame:
    frame = spec.frame_on(
        data, sloped=spec.groups, weights=weights, columns=residual.columns() if residual else ()
    )
    frame.add("group", spec.formula.groupers, as_labels=True)
    if residual is not None:
        frame.add("group", residual.groups, as_labels=True)
        add_residual(residual._replace(groups=()), frame)
    return frame


def _named(frame: Frame, like: GroupLevels) -> GroupLevels:
    """The groups of all rows that have a label."""
    parts = [frame.factors("group")[key] for key in like.variables]
    has_label = np.logical_and.reduce([part.codes >= 0 for part in parts])
    used = [part.take(has_label).without_unused() for part in parts]
    return group_rows(like.name, like.variables, like.names, used)[1]
