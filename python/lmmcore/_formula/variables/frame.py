"""The variables of a model on the rows that it can use: R's model frame."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._common.limits import always_fits
from ..._common.types import Floats, Mask
from ..._errors import LmmError
from ..._wording import count, listing, show
from ...core import require_room
from ..tables.libraries import ColumnLike
from ..tables.table import Table
from ..tables.values import Categorical, Numbers, Value
from ..tables.vectors import to_numbers
from ..text.syntax import Node
from ..text.terms import Formula
from .bins import BINS
from .expressions import Evaluator, Learned, as_numbers


class Rows(NamedTuple):
    """Which rows of a table are used. `keep` is None when all are."""

    total: int
    table_index: pd.Index | None  # None: the table had no index
    keep: Mask | None = None
    num_missing: int = 0
    num_zero_weight: int = 0
    missing_by_variable: Mapping[str, int] = {}

    @classmethod
    def all_of(cls, total: int, index: pd.Index | None) -> Rows:
        """Every row, under a private copy of the index: it may share memory with a column."""
        if index is None:
            return cls(total, None)
        return cls(total, index.view() if isinstance(index, pd.RangeIndex) else index.copy(deep=True))

    @property
    def used(self) -> int:
        """The number of rows used."""
        return self.total - self.num_missing - self.num_zero_weight

    def all_labels(self) -> pd.Index:
        """The index of the whole table."""
        return pd.RangeIndex(self.total) if self.table_index is None else self.table_index.copy()

    def labels(self) -> pd.Index:
        """The index of the rows used."""
        return self.all_labels() if self.keep is None else self.all_labels()[self.keep]

    def where(self, mask: Mask) -> str:
        """'3 rows (the first is row 17)', for a mask over all rows or over those used."""
        labels = self.all_labels() if len(mask) == self.total else self.labels()
        number, first = int(mask.sum()), show(labels[int(mask.argmax())])
        return f"row {first}" if number == 1 else f"{count(number, 'row')} (the first is row {first})"


Role = Literal[
    "response",
    "predictor",
    "group",
    "member",
    "member value",
    "offset",
    "weights",
    "residual time",
    "residual coordinate",
    "residual label",
    "residual covariate",
]
_NUMERIC_ROLES = ("response", "offset", "weights", "residual coordinate", "residual covariate")
# The key of what was given as an option, and not in the formula.
_OPTION = ""


class Frame:
    """Collects variables from a table, then keeps the rows in which all are present.

    The `add` methods return nothing; read the values after `select_rows`.
    """

    def __init__(self, formula: Formula, table: Table, learned: Learned) -> None:
        self.formula = formula
        self.table = table
        self._evaluator = Evaluator(table, learned)
        self._values: defaultdict[Role, dict[str, Value]] = defaultdict(dict)
        # The variables that may miss a value or hold an infinity. Most are known to do neither.
        self._unchecked: list[tuple[Role, Node]] = []

    def load(self) -> None:
        """Copy the columns that are the response or a predictor as they stand, in one threaded pass."""
        size, rows = len(self.formula.predictors) + (self.formula.response is not None), self.table.num_rows
        if not always_fits(size * rows):
            advice = "Use fewer, or read the rows in parts with Model.from_chunks."
            require_room(size * rows, f"The formula's {size:,} variables on {rows:,} rows", advice)
        self.table.load(self.formula.lone_columns)

    def add(self, role: Role, variables: Iterable[str | Node], *, as_labels: bool = False) -> None:
        """Evaluate variables: the formula's by their text, and others by their trees."""
        for variable in variables:
            node = self.formula.nodes[variable] if isinstance(variable, str) else variable
            self.put(role, node, self._evaluator.labels(node) if as_labels else self._evaluator.value(node))

    def add_option(self, role: Role, given: str | ColumnLike | None) -> None:
        """Take `weights` or `offset`, as a column's name or an array."""
        if isinstance(given, str):
            self.put(role, Node("name", given, _OPTION, 0), self.table.value(given))
        elif given is not None:
            vector = self.table.conform(given, role)
            value = vector if isinstance(vector, Categorical) else to_numbers(vector, self.table.threads)
            self.put(role, Node("name", role, _OPTION, 0), value)

    def column(self, what: str, node: Node) -> Floats:
        """A numeric variable on all rows, which is not kept."""
        return _one_column(self._evaluator.value(node), node, what).columns[0]

    def put(self, role: Role, node: Node, value: Value) -> None:
        """Keep a value for all rows."""
        if isinstance(value, Numbers):
            is_column, is_clean = len(value.columns) == 1, value.finite
        else:
            is_column, is_clean = False, value.complete and value.levels.dtype.kind == "i"
        if not is_column and role in _NUMERIC_ROLES:
            value = _one_column(value, node, role)
        if not is_clean or role == "weights":
            self._unchecked.append((role, node))
        self._values[role][node.text] = value

    def values(self, role: Role) -> Mapping[str, Value]:
        """The variables of a role."""
        return self._values[role]

    def factors(self, role: Role) -> Mapping[str, Categorical]:
        """The variables of a role that was added as labels; of any other, those that are factors."""
        return {key: value for key, value in self._values[role].items() if isinstance(value, Categorical)}

    def total(self, role: Role) -> Floats | None:
        """The sum of a numeric role's columns, or None if it has none."""
        total = None
        for value in self._values[role].values():
            assert isinstance(value, Numbers)
            total = value.columns[0] if total is None else total + value.columns[0]
        return total

    def option(self, role: Role) -> Floats | None:
        """What `add_option` took, if anything."""
        value = self._values[role].get(_OPTION)
        return value.columns[0] if isinstance(value, Numbers) else None

    def select_rows(self, *, optional: Role | None = None) -> Rows:
        """Drop rows that miss a value or have weight 0; refuse what is infinite or undefined in the rest.

        Members, and variables in the role `optional`, may be missing.
        """
        rows = Rows.all_of(self.table.num_rows, self.table.index)
        if not self._unchecked:
            self.table.release()
            return rows
        missing, undefined = self._gaps(optional)
        weightless = self._weightless(rows)
        self.table.release()
        if missing or weightless is not None:
            rows = _without(rows, missing, weightless)
        for name, mask in undefined.items():
            if (mask := mask if rows.keep is None else mask & rows.keep).any():
                raise LmmError(
                    f"{name} is undefined in {rows.where(mask)}, {self._why_undefined(name)}. "
                    "Mend or drop those rows, or change the expression."
                )
        if rows.keep is not None:
            for own in self._values.values():
                for key, value in own.items():
                    own[key] = value.take(rows.keep)
        for role, node in self._unchecked:
            if (infinite := _infinite(self._values[role][node.text])) is not None and infinite.any():
                raise LmmError(
                    f"{node.name!r} is infinite in {rows.where(infinite)}. Mend those values, or set them "
                    "to NaN to leave the rows out."
                )
        return rows

    def _why_undefined(self, name: str) -> str:
        parts = (part for _, node in self._unchecked if node.name == name for part in node.walk())
        if any(part.kind == "call" and part.value in BINS for part in parts):
            return "like a value outside the breaks, or on the lowest one without include.lowest=TRUE"
        return "like the logarithm of a negative number"

    def _gaps(self, optional: Role | None) -> tuple[dict[str, Mask], dict[str, Mask]]:
        """By name, the rows in which a variable lacks an input, and those in which it is undefined."""
        missing: dict[str, Mask] = {}
        undefined: dict[str, Mask] = {}
        for role, node in self._unchecked:
            mask = self._values[role][node.text].missing()
            if mask is None or role in (optional, "member") or not mask.any():
                continue
            if node.kind != "name":
                lacking = self._evaluator.lacks_input(node)
                undefined[node.name], mask = mask & ~lacking, mask & lacking
            if mask.any():
                missing[node.name] = mask | missing.get(node.name, False)
        return missing, undefined

    def _weightless(self, rows: Rows) -> Mask | None:
        if (weights := self.option("weights")) is None:
            return None
        if (negative := weights < 0).any():
            name = next(node.name for role, node in self._unchecked if role == "weights")
            raise LmmError(
                f"The weights {name!r} are negative in {rows.where(negative)}, down to "
                f"{weights[negative].min():g}. A weight is a precision: make it positive, or 0 to leave the "
                "row out."
            )
        zero: Mask = weights == 0
        return zero if zero.any() else None


def check_rows_left(rows: Rows, missing: str) -> None:
    """Refuse a fit that has no rows, or that would drop some against the caller's wish."""
    if rows.used and not (rows.num_missing and missing.lower() == "raise"):
        return
    if not rows.total:
        raise LmmError("The data has no rows.")
    if empty := [name for name, number in rows.missing_by_variable.items() if number == rows.total]:
        verb = "is" if len(empty) == 1 else "are"
        raise LmmError(
            f"{listing(empty)} {verb} missing in all {count(rows.total, 'row')}. "
            "Take it out of the model, or check how the data was read."
        )
    counts = ", ".join(f"{name!r} in {number:,}" for name, number in rows.missing_by_variable.items())
    lost = f"Values are missing in {rows.num_missing:,} of {count(rows.total, 'row')}: {counts}."
    if rows.used:
        raise LmmError(f"{lost} Fill them in, or use missing='drop' to leave those rows out.")
    causes = [lost] if rows.num_missing else []
    if rows.num_zero_weight:
        causes.append(f"The weight is 0 in {count(rows.num_zero_weight, 'row')}.")
    raise LmmError(f"No row is left to fit. {' '.join(causes)} Mend the data, or use fewer columns.")


def _one_column(value: Value, node: Node, what: str) -> Numbers:
    try:
        numbers = as_numbers(value, node.name)
    except LmmError as error:
        raise LmmError(f"The {what} must be numeric, but {error}") from None
    if len(numbers.columns) > 1:
        raise LmmError(f"The {what} must be one column, but {node.name} has several.")
    return numbers


def _without(rows: Rows, missing: dict[str, Mask], weightless: Mask | None) -> Rows:
    dropped = np.zeros(rows.total, bool)
    for mask in missing.values():
        dropped |= mask
    num_missing = int(dropped.sum())
    if weightless is not None:
        dropped |= weightless
    counts = {name: int(mask.sum()) for name, mask in missing.items()}
    return Rows(rows.total, rows.table_index, ~dropped, num_missing, int(dropped.sum()) - num_missing, counts)


def _infinite(value: Value) -> Mask | None:
    """The rows that hold an infinity, or None where there surely are none. A declared level may be one."""
    if isinstance(value, Numbers):
        return None if value.finite else np.logical_or.reduce([np.isinf(each) for each in value.columns])
    if value.origin == "number" and value.levels.dtype.kind in "fO":
        return value.lookup(np.abs(value.levels) == np.inf, False)
    return None
