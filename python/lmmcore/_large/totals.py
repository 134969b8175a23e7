"""The means and the totals of cells that marginal means need, chunk by chunk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._formula import Rows
from .._formula.grid_reading import GridReading
from .._formula.margins import Cells, Margins, Spread, Variable
from .._formula.tables.values import Value
from .._formula.variables.expressions import Learned
from .._formula.variables.frame import Frame
from .joining import join_values


class Totals(NamedTuple):
    """Of some chunks."""

    reading: GridReading
    spreads: Mapping[Variable, Spread | None]
    tables: list[Cells | None]  # by family of the reading

    def margins(self) -> Margins:
        return Margins(self.spreads, [table for table in self.tables if table is not None])


def totals_of(frame: Frame, inner: Mapping[str, Value], rows: Rows, learned: Learned) -> Totals:
    """Of the frame's selected rows. `inner` has the columns that are read within calls, on all rows."""
    inputs = {name: value if rows.keep is None else value.take(rows.keep) for name, value in inner.items()}
    inputs |= {name: frame.values("predictor")[key] for name, key in frame.formula.fixed_columns.items()}
    reading = GridReading(frame.formula, set(frame.factors("predictor")), inputs)
    margins = reading.margins(inputs, frame.option("offset"), frame.total("weights"), learned, rows.used)
    return Totals(reading, margins.spreads, reading.totals(margins))


def merge_totals(parts: list[Totals]) -> Totals:
    """A covariate that had two values in each part may have more in all, and then leaves the tables."""
    spreads: dict[Variable, Spread | None] = {}
    for variable in parts[0].spreads:
        own = [spread for part in parts if (spread := part.spreads.get(variable)) is not None]
        spreads[variable] = Spread.of_parts(own) if len(own) == len(parts) else None
    families, tables = parts[0].reading.families(spreads), list[Cells | None]()
    for (family, most), *given in zip(families, *(part.tables for part in parts), strict=False):
        whole = [table for table in given if table is not None and set(family) <= table.values.keys()]
        if not family or len(whole) < len(parts):
            tables.append(None)
            continue
        values = {variable: join_values([table.values[variable] for table in whole]) for variable in family}
        weights = np.concatenate([table.weights for table in whole if table.weights is not None])
        tables.append(Cells(values, weights).totals(family, most))
    return Totals(parts[0].reading, spreads, tables)
