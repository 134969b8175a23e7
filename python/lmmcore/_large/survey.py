"""The pass that counts the rows in use and gives the columns their meaning."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._formula import Rows, Spec, bind
from .._formula.tables.table import Table
from .._formula.variables.expressions import Learned
from .._formula.variables.frame import check_rows_left
from .passes import Pass, Request, Source, copied
from .specimen import Specimen, SpecimenTable, any_row, merge_specimens, pick
from .transforms import learn_transforms


@dataclass(frozen=True)
class _Survey:
    rows: Rows
    specimen: Specimen


def survey(request: Request, source: Source, missing: str) -> tuple[Spec, Rows]:
    """The Spec's groupings have only the specimen's levels. The Rows have only counts."""
    transforms = learn_transforms(request, source)
    found = source.run(Pass(request, partial(_look, request, transforms.learned), _merge))
    check_rows_left(found.rows, missing)
    # Text with a level for most rows draws a warning, which the specimen should draw only if the data does.
    copies = 1 + (found.rows.used >= 2 * _most_levels(found.specimen))
    table = SpecimenTable(request, copies * found.specimen + transforms.specimen)
    learned = copied(transforms.numeric)
    bound = bind(request.formula.text, table, weights=request.weights, offset=request.offset, learned=learned)
    return bound.spec, found.rows


def _most_levels(specimen: Specimen) -> int:
    return max(Counter(text for piece in specimen for text, _ in piece.tags).values())


def _look(request: Request, learned: Learned, table: Table) -> _Survey:
    vectors = request.vectors(table)
    frame = request.frame(table, learned)
    rows = frame.select_rows()
    factors = {"": any_row(min(rows.used, 1)), **frame.factors("predictor")}
    specimen = pick(request, vectors, factors, None if rows.keep is None else np.flatnonzero(rows.keep))
    return _Survey(rows._replace(table_index=None, keep=None), specimen)


def _merge(parts: list[_Survey]) -> _Survey:
    counts = [part.rows for part in parts]
    rows = Rows(
        sum(own.total for own in counts),
        None,
        num_missing=sum(own.num_missing for own in counts),
        num_zero_weight=sum(own.num_zero_weight for own in counts),
        missing_by_variable=dict(sum((Counter(own.missing_by_variable) for own in counts), Counter[str]())),
    )
    return _Survey(rows, merge_specimens([part.specimen for part in parts]))
