"""The pass that counts the rows in use and gives the columns their meaning."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._formula import Rows, Spec, bind
from .._formula.margins import Margins
from .._formula.tables.table import Table
from .._formula.tables.values import Categorical
from .._formula.variables.expressions import Learned
from .._formula.variables.frame import check_rows_left
from .levels import Variables, levels_of
from .passes import Pass, Request, Source, copied
from .specimen import Specimen, any_row, merge_specimens, pick, specimen_table
from .totals import Totals, merge_totals, totals_of
from .transforms import learn_transforms


@dataclass(frozen=True)
class _Survey:
    rows: Rows
    specimen: Specimen
    # The groupings that hold all others, with their levels counted chunk by chunk.
    outer: dict[Variables, int]
    totals: Totals | None  # None without rows


class Findings(NamedTuple):
    """The Spec's groupings have only the specimen's levels. The Rows have only counts."""

    spec: Spec
    rows: Rows
    # If asked for: the groupings that hold all others in each chunk, the coarsest first.
    outer: list[Variables]
    margins: Margins


def survey(request: Request, source: Source, missing: str, *, find_outer: bool = False) -> Findings:
    """Refuses data without rows to use."""
    transforms = learn_transforms(request, source)
    found = source.run(Pass(request, partial(_look, request, transforms.learned, find_outer), _merge))
    check_rows_left(found.rows, missing)
    # Text with a level for most rows draws a warning, which the specimen should draw only if the data does.
    copies = 1 + (found.rows.used >= 2 * _most_levels(found.specimen))
    table = specimen_table(request, copies * found.specimen + transforms.specimen)
    learned = copied(transforms.numeric)
    bound = bind(
        request.formula.text,
        table,
        weights=request.weights,
        offset=request.offset,
        contrasts=request.contrasts,
        learned=learned,
    )
    assert found.totals is not None
    return Findings(
        bound.spec, found.rows, sorted(found.outer, key=found.outer.__getitem__), found.totals.margins()
    )


def _most_levels(specimen: Specimen) -> int:
    return max(Counter(text for piece in specimen for text, _ in piece.tags).values())


def _look(request: Request, learned: Learned, find_outer: bool, table: Table) -> _Survey:
    vectors = request.vectors(table)
    frame = request.frame(table, learned)
    inputs = {name: table.value(name) for name in request.formula.inner_columns if name in table}
    rows = frame.select_rows()
    factors = {"": any_row(min(rows.used, 1)), **frame.factors("predictor")}
    specimen = pick(request, vectors, factors, None if rows.keep is None else np.flatnonzero(rows.keep))
    outer = _outer_groupings(request.groupings, request.labels(frame)) if find_outer else {}
    totals = totals_of(frame, inputs, rows, copied(learned)) if rows.used else None
    return _Survey(rows._replace(table_index=None, keep=None), specimen, outer, totals)


def _outer_groupings(groupings: list[Variables], labels: dict[str, Categorical]) -> dict[Variables, int]:
    if len(groupings) < 2 or not len(next(iter(labels.values())).codes):
        return dict.fromkeys(groupings, 0)
    coded = {variables: levels_of(labels, variables).grouping for variables in groupings}
    return {
        variables: outer.num_levels
        for variables, outer in coded.items()
        if all(inner.is_nested_in(outer) for inner in coded.values())
    }


def _merge(parts: list[_Survey]) -> _Survey:
    counts = [part.rows for part in parts]
    rows = Rows(
        sum(own.total for own in counts),
        None,
        num_missing=sum(own.num_missing for own in counts),
        num_zero_weight=sum(own.num_zero_weight for own in counts),
        missing_by_variable=dict(sum((Counter(own.missing_by_variable) for own in counts), Counter[str]())),
    )
    shared = [variables for variables in parts[0].outer if all(variables in part.outer for part in parts)]
    outer = {variables: sum(part.outer[variables] for part in parts) for variables in shared}
    totals = [part.totals for part in parts if part.totals is not None]
    return _Survey(
        rows,
        merge_specimens([part.specimen for part in parts]),
        outer,
        merge_totals(totals) if totals else None,
    )
