"""Values given as an array for a model's rows, such as the response of a refit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._common.types import Floats
from .._errors import DataWarning, LmmError, warn
from .._wording import count
from .tables.libraries import ColumnLike, read_vector
from .tables.table import check_row_order, row_labels
from .tables.values import Categorical, Value
from .tables.vectors import length, to_factor, to_numbers
from .variables.expressions import as_numbers
from .variables.frame import Rows


def read_on_rows(given: ColumnLike, rows: Rows, name: str, *, as_labels: bool = False) -> Value:
    """A private copy on the rows used. `given` covers those rows, or all rows of the table."""
    vector = read_vector(given, name)
    size = length(vector)
    if size not in (rows.total, rows.used):
        used = "" if rows.keep is None else f", or for each of the {rows.used:,} used"
        raise LmmError(
            f"{name} has {count(size, 'value')}. Give one for each of the {rows.total:,} rows{used}."
        )
    if rows.table_index is not None:
        check_row_order(given, rows.table_index if size == rows.total else rows.labels(), name)
    value = to_factor(vector) if as_labels or isinstance(vector, Categorical) else to_numbers(vector)
    return value.take(rows.keep) if rows.keep is not None and size == rows.total else value


def check_matrix_rows(Y: object, weights: object, rows: Rows) -> None:
    """Hold the row labels of many responses and of their weights against the table's, and each other's."""
    own, theirs = row_labels(Y), row_labels(weights)
    for name, matrix, labels in (("Y", Y, own), ("weights", weights, theirs)):
        if labels is None or rows.table_index is None:
            continue
        wanted = rows.table_index if len(labels) == rows.total else rows.labels()
        try:
            check_row_order(pd.DataFrame(index=labels), wanted, name)
        except LmmError:
            if name == "weights" or isinstance(matrix, pd.DataFrame):
                raise
            warn(
                "Y has the data's row labels in another order, and was matched by position. To match it by "
                "label, use .sel().",
                DataWarning,
            )
    if own is not None and theirs is not None:
        check_row_order(pd.DataFrame(index=theirs), own, "weights")
        if len(own) == len(theirs) and not own.equals(theirs):
            raise LmmError(
                "weights and Y have different row labels. To match them by position, use .to_numpy()."
            )


def read_response(y: ColumnLike, rows: Rows) -> Floats:
    """The same, for finite numbers."""
    if isinstance(y, str):
        raise LmmError(
            f"A Model keeps only the columns of its formula. Give the values, as in y=data[{y!r}]."
        )
    numbers = as_numbers(read_on_rows(y, rows, "y"), "y")
    if not numbers.finite and (bad := ~np.isfinite(numbers.columns[0])).any():
        raise LmmError(
            f"y is missing or infinite in {rows.where(bad)}. A refit uses the model's rows: to leave "
            "others out, make a new Model with this response as a column."
        )
    return numbers.columns[0]
