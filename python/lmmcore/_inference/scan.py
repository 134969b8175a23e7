"""`Fit.scan`: which row of G goes with which row or level of the fit, and the labelled result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.types import Floats, Positions, Sliceable
from .._errors import LmmError
from .._formula.response import read_on_rows
from .._formula.tables.libraries import ColumnLike
from .._formula.tables.table import check_row_order, row_labels
from .._formula.tables.values import Numbers
from .._formula.variables.expressions import as_numbers
from .._formula.variables.frame import Rows
from .._labels import locate_in_index
from .._model_data import ModelData
from .._results.notes import warn_of_stalled
from .._wording import did_you_mean, listing
from ..core import Control, Solution
from .clusters import read_groups


def scan(
    model: ModelData,
    solution: Solution,
    G: Sliceable | ArrayLike,
    on: str | ColumnLike | None,
    interact: str | ColumnLike | None,
    refit: bool | float,
    impute: str | None,
    control: Control | None,
) -> pd.DataFrame:
    """`Fit.scan`."""
    model.require_rows("scan")
    matrix: Any = G if hasattr(G, "shape") else np.asarray(G, object)
    grouping, levels = (None, None) if on is None else read_groups(model, on, "on")
    # The core refuses any other shape.
    has_shape = len(matrix.shape) == 2 and isinstance(matrix.shape[0], int) and matrix.shape[1]
    rows = None
    if has_shape:
        rows = _of_rows(model, matrix) if levels is None else _of_levels(levels, matrix, on)
    variable = None if interact is None else _read_variable(model, interact)
    found = solution.scan(
        G, on=grouping, rows=rows, interact=variable, refit=refit, impute=impute, control=control
    )
    warn_of_stalled(found.status, "predictors")
    columns = {name: getattr(found, name) for name in ("estimate", "se", "df", "t", "p", "status")}
    return pd.DataFrame(columns, None if found.names is None else pd.Index(found.names, copy=True), copy=True)


def _of_rows(model: ModelData, G: Any) -> Positions:
    rows: Rows = model.bound.rows
    size, labels = G.shape[0], row_labels(G)
    if size not in (rows.total, rows.used):
        used = "" if rows.keep is None else f", of which {rows.used:,} are used"
        advice = " It may need transposing." if G.shape[1] in (rows.total, rows.used) else ""
        advice = advice or " If it has a row for each level of a grouping, name that in on=."
        raise LmmError(f"G has {size:,} rows, but the table has {rows.total:,}{used}.{advice}")
    if labels is not None and rows.table_index is not None:
        wanted = rows.table_index if size == rows.total else rows.labels()
        check_row_order(pd.DataFrame(index=labels), wanted, "G")
        if not labels.equals(wanted) and not labels.equals(pd.RangeIndex(size)):
            raise LmmError(
                f"G has the row labels {listing(labels.tolist(), 3)}, but the table has "
                f"{listing(wanted.tolist(), 3)}. If they are the levels of a grouping, name it in on=. "
                "To match the rows by position, use .to_numpy()."
            )
    return np.arange(size) if rows.keep is None or size == rows.used else np.flatnonzero(rows.keep)


def _of_levels(levels: pd.Index, G: Any, on: object) -> Positions:
    labels, name = row_labels(G), repr(on if isinstance(on, str) else "on")
    for column in levels.names:
        if column is not None and column in getattr(G, "column_names", getattr(G, "columns", ())):
            raise LmmError(
                f"G has a column {column!r}, but its rows are matched with {name} by their labels. Give a "
                f"pandas DataFrame, after .set_index({column!r})."
            )
    if labels is None:
        if G.shape[0] != len(levels):
            advice = "Give a DataFrame to match them by label."
            raise LmmError(
                f"G has {G.shape[0]:,} rows, but {name} has {len(levels):,} levels in the fit. "
                + ("It may need transposing." if G.shape[1] == len(levels) else advice)
            )
        return np.arange(len(levels))
    if labels.has_duplicates:
        raise LmmError(
            f"G repeats the row labels {listing(labels[labels.duplicated()].tolist())}. Give each once."
        )
    if (
        isinstance(labels, pd.MultiIndex)
        and None not in labels.names
        and set(labels.names) == set(levels.names)
    ):
        labels = labels.reorder_levels(levels.names)
    places = locate_in_index(levels, labels)
    if (places < 0).any():
        raise LmmError(
            f"G has no row for the levels {listing(levels[places < 0].tolist())} of {name}. Its row labels "
            f"are {listing(labels.tolist(), 3)}. Label its rows by level, or fit without those levels."
        )
    return places.astype(np.intp)


def _read_variable(model: ModelData, interact: str | ColumnLike) -> Floats:
    bound, fixed = model.bound, model.bound.spec.fixed
    if not isinstance(interact, str):
        numbers = as_numbers(read_on_rows(interact, bound.rows, "interact"), "interact")
        return numbers.columns[0]
    if interact in fixed.names:
        return bound.X.column(fixed.names.index(interact))
    for term in fixed.terms:
        if term.name == interact and len(term.columns) == 1:
            return bound.X.column(term.columns[0])
        if term.name == interact:
            raise LmmError(
                f"interact={interact!r} has {len(term.columns)} columns, and a scan tests one. Name one of "
                f"{listing([fixed.names[column] for column in term.columns])}."
            )
    if isinstance(value := bound.inputs.get(interact), Numbers):
        return value.columns[0]
    raise LmmError(
        f"interact={interact!r} is not among the fixed effects.{did_you_mean(interact, fixed.names)} A fit "
        f"does not keep the table, so for another one give the numbers, as in interact=data[{interact!r}]."
    )
