"""What marginal means need of the rows, in a record."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .._common.fields import Fields, Record
from .._formula.grid_reading import margins_of, reading_of
from .._formula.margins import Cells, Margins, Spread, Variable
from .._formula.tables.values import Categorical, Numbers, Value, all_finite
from .._model_data import ModelData
from .labels import factor_record, read_factor
from .transforms import ORIGINS, normal_text

# A table of all discrete variables with more cells than this share of the rows would be much like the rows.
_MOST_CELLS_A_ROW = 0.5


def margins_record(model: ModelData, private: Collection[str]) -> Record:
    """No table has a column that is `private`."""
    bound = model.bound
    margins = margins_of(bound)
    tables = list(margins.tables)
    if bound.margins is None:
        tables = [own for own in reading_of(bound.spec, bound.inputs).totals(margins) if own is not None]
    if model.saved is None:
        tables = [own for at, own in enumerate(tables) if at or _is_coarse(own, bound.rows.used)]
    hidden, kept = {Variable("column", name) for name in private}, list[Cells]()
    for table in tables:
        if hidden.isdisjoint(table.values) and not any(
            table.values.keys() <= own.values.keys() for own in kept
        ):
            kept.append(table)
    variables = list(margins.spreads)
    return {
        "variables": [_variable_record(variable, spread) for variable, spread in margins.spreads.items()],
        "tables": [
            {
                "weights": table.weights,
                "values": [
                    {"variable": variables.index(variable), **_values_record(value)}
                    for variable, value in table.values.items()
                ],
            }
            for table in kept
        ],
    }


def _is_coarse(table: Cells, num_rows: int) -> bool:
    assert table.weights is not None
    return len(table.values) == 1 or len(table.weights) <= _MOST_CELLS_A_ROW * num_rows


def _variable_record(variable: Variable, spread: Spread | None) -> Record:
    numbers = spread and {
        "count": spread.size,
        "mean": spread.mean,
        "min": spread.least,
        "max": spread.most,
        "is_binary": spread.has_two_values,
    }
    return {"kind": variable.kind, "name": variable.name, "numbers": numbers}


def _values_record(value: Value) -> Record:
    if isinstance(value, Categorical):
        return {"read_as": value.origin, **factor_record(value)}
    return {"numbers": value.columns[0]}


def read_margins(record: Fields) -> Margins:
    """The inverse."""
    spreads: dict[Variable, Spread | None] = {}
    for own in record.parts("variables"):
        kind, name = own.text("kind", ("column", "expression", "offset")), own.text("name")
        variable = Variable(kind, normal_text(name) if kind == "expression" else name)  # type: ignore[arg-type]
        own.require(variable not in spreads, "name", "that of no other variable")
        own.require(kind != "offset" or own.has("numbers"), "numbers", "present for an offset")
        spreads[variable] = _read_spread(own.part("numbers")) if own.has("numbers") else None
    return Margins(spreads, [_read_table(own, spreads) for own in record.parts("tables")])


def _read_spread(record: Fields) -> Spread:
    size = record.count("count")
    mean, least, most = (record.number(name, finite=size > 0) for name in ("mean", "min", "max"))
    record.require(not least > most and most - least != np.inf, "max", "the end of a finite range")
    return Spread(size, mean, least, most, record.flag("is_binary"))


def _read_table(record: Fields, spreads: dict[Variable, Spread | None]) -> Cells:
    weights, variables, values = record.floats("weights", None), list(spreads), dict[Variable, Value]()
    record.require(len(weights) and (weights > 0).all(), "weights", "positive")
    for own in record.parts("values"):
        variable = variables[own.count("variable", 0, len(variables) - 1)]
        if spreads[variable] is None:
            values[variable] = read_factor(
                own, len(weights), least=-1, origin=ORIGINS[own.text("read_as", ORIGINS)]
            )
        else:
            column = own.floats("numbers", len(weights), finite=False)
            values[variable] = Numbers([column], all_finite([column]))
    return Cells(values, weights)
