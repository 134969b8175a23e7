"""The variables of a model on the rows that it can use: R's model frame."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmmError
from .._wording import count, listing, show
from ..core._columns import Floats
from .expressions import Evaluator, Learned, as_numbers
from .syntax import Node, names_in
from .table import Table
from .terms import Formula
from .values import Factor, Mask, Numbers, Value
from .vectors import to_numbers


@dataclass(frozen=True)
class Rows:
    """Which rows of a table are used. `keep` is None when all are."""

    total: int
    table_index: Any  # None: the table had no index
    keep: Mask | None = None
    num_missing: int = 0
    num_zero_weight: int = 0
    missing_by_variable: dict[str, int] = field(default_factory=dict)

    @classmethod
    def all_of(cls, total: int, index: Any) -> Rows:
        """Every row, under a private copy of the index: it may share memory with a column."""
        if index is None:
            return cls(total, None)
        return cls(total, index.view() if isinstance(index, pd.RangeIndex) else index.copy(deep=True))

    @property
    def used(self) -> int:
        """The number of rows used."""
        return self.total - self.num_missing - self.num_zero_weight

    def all_labels(self) -> Any:
        """The index of the whole table."""
        return pd.RangeIndex(self.total) if self.table_index is None else self.table_index.copy()

    def labels(self) -> Any:
        """The index of the rows used."""
        return self.all_labels() if self.keep is None else self.all_labels()[self.keep]

    def where(self, mask: Mask) -> str:
        """'3 rows (the first is row 17)', for a mask over all rows or over those used."""
        labels = self.all_labels() if len(mask) == self.total else self.labels()
        number, first = int(mask.sum()), show(labels[int(mask.argmax())])
        return f"row {first}" if number == 1 else f"{count(number, 'row')} (the first is row {first})"


@dataclass
class _Entry:
    label: str
    node: Node | None  # None: given as an array
    value: Value


class Frame:
    """Collects variables from a table, then keeps the rows in which all are present.

    The `add` methods return nothing; read the values after `select_rows`.
    """

    def __init__(self, formula: Formula, table: Table, learned: Learned) -> None:
        self.formula = formula
        self.table = table
        self._evaluator = Evaluator(table, learned)
        self._entries: dict[tuple[str, str], _Entry] = {}

    def add(self, role: str, variables: Iterable[str], *, as_labels: bool = False) -> None:
        """Evaluate variables of the formula."""
        self.add_nodes(role, [self.formula.nodes[variable] for variable in variables], as_labels=as_labels)

    def add_nodes(self, role: str, nodes: Iterable[Node], *, as_labels: bool) -> None:
        """Evaluate variables, which need not be the formula's."""
        evaluate = self._evaluator.labels if as_labels else self._evaluator.value
        for node in nodes:
            self._entries[role, node.text] = _Entry(node.label, node, evaluate(node))

    def add_option(self, role: str, given: Any) -> None:
        """Take `weights` or `offset`, as a column's name or an array."""
        if isinstance(given, str):
            self._entries[role, ""] = _Entry(given, None, self.table.value(given))
        elif given is not None:
            vector = self.table.conform(given, role)
            value = vector if isinstance(vector, Factor) else to_numbers(vector, self.table.threads)
            self._entries[role, ""] = _Entry(role, None, value)

    def require_numbers(self, *roles: str) -> None:
        """Refuse what is not one numeric column in these roles."""
        for (role, _), entry in self._entries.items():
            if role in roles and (isinstance(entry.value, Factor) or entry.value.fields is not None):
                try:
                    entry.value = as_numbers(entry.value, entry.label)
                except LmmError as error:
                    raise LmmError(f"The {role} must be numeric, but {error}") from None
                if len(entry.value.columns) > 1:
                    raise LmmError(f"The {role} must be one column, but {entry.label} has several.")

    def values(self, role: str) -> dict[str, Value]:
        """The variables of a role."""
        return {variable: entry.value for (its, variable), entry in self._entries.items() if its == role}

    def factors(self, role: str) -> dict[str, Factor]:
        """The variables of a role that was added as labels."""
        return {key: value for key, value in self.values(role).items() if isinstance(value, Factor)}

    def inner_columns(self, variables: Iterable[str]) -> dict[str, Value]:
        """The columns that calls such as `log(x)` read, on all rows. Ask before `select_rows`."""
        nodes = [self.formula.nodes[variable] for variable in variables]
        names = names_in(node for node in nodes if node.kind != "name")
        return {name: self.table.value(name) for name in names if name in self.table}

    def total(self, role: str) -> Floats | None:
        """The sum of a numeric role's columns, or None if it has none."""
        columns = [value.columns[0] for value in self.values(role).values() if isinstance(value, Numbers)]
        return sum(columns[1:], columns[0]) if columns else None

    def option(self, role: str) -> Floats | None:
        """What `add_option` took for a numeric role, if anything."""
        value = self.values(role).get("")
        return value.columns[0] if isinstance(value, Numbers) else None

    def select_rows(self, *, optional: str | None = None) -> Rows:
        """Drop rows that miss a value or have weight 0; refuse what is infinite or undefined in the rest.

        Variables in the role `optional` may be missing.
        """
        rows = Rows.all_of(self.table.num_rows, self.table.index)

        missing: dict[str, Mask] = {}
        undefined: dict[str, Mask] = {}
        for (role, _), entry in self._entries.items():
            mask = entry.value.missing()
            if mask is None or role == optional or not mask.any():
                continue
            if entry.node is not None and entry.node.kind != "name":
                lacking = self._evaluator.lacks_input(entry.node)
                undefined[entry.label], mask = mask & ~lacking, mask & lacking
            if mask.any():
                missing[entry.label] = mask | missing.get(entry.label, False)
        weightless = self._weightless(rows)
        self.table.release()

        if missing or weightless is not None:
            rows = _without(rows, missing, weightless)
        for label, mask in undefined.items():
            if (mask := mask if rows.keep is None else mask & rows.keep).any():
                raise LmmError(
                    f"{label} is undefined in {rows.where(mask)}, like the logarithm of a negative number. "
                    "Mend or drop those rows, or change the expression."
                )
        for entry in self._entries.values():
            if rows.keep is not None:
                entry.value = entry.value.take(rows.keep)
            if (infinite := _infinite(entry.value)) is not None and infinite.any():
                raise LmmError(
                    f"{entry.label!r} is infinite in {rows.where(infinite)}. Mend those values, or set them "
                    "to NaN to leave the rows out."
                )
        return rows

    def _weightless(self, rows: Rows) -> Mask | None:
        if ("weights", "") not in self._entries:
            return None
        weights = self.total("weights")
        assert weights is not None
        if (negative := weights < 0).any():
            raise LmmError(
                f"The weights {self._entries['weights', ''].label!r} are negative in {rows.where(negative)}, "
                f"down to {weights[negative].min():g}. A weight is a precision: make it positive, or 0 to "
                "leave the row out."
            )
        zero: Mask = weights == 0
        return zero if zero.any() else None


def check_rows_left(rows: Rows, missing: str) -> None:
    """Refuse a fit that has no rows, or that would drop some against the caller's wish."""
    if rows.used and not (rows.num_missing and missing.lower() == "raise"):
        return
    if not rows.total:
        raise LmmError("The data has no rows.")
    if empty := [label for label, number in rows.missing_by_variable.items() if number == rows.total]:
        verb = "is" if len(empty) == 1 else "are"
        raise LmmError(
            f"{listing(empty)} {verb} missing in all {count(rows.total, 'row')}. "
            "Take it out of the model, or check how the data was read."
        )
    counts = ", ".join(f"{label!r} in {number:,}" for label, number in rows.missing_by_variable.items())
    lost = f"Values are missing in {rows.num_missing:,} of {count(rows.total, 'row')}: {counts}."
    if rows.used:
        raise LmmError(f"{lost} Fill them in, or use missing='drop' to leave those rows out.")
    causes = [lost] if rows.num_missing else []
    if rows.num_zero_weight:
        causes.append(f"The weight is 0 in {count(rows.num_zero_weight, 'row')}.")
    raise LmmError(f"No row is left to fit. {' '.join(causes)} Mend the data, or use fewer columns.")


def _without(rows: Rows, missing: dict[str, Mask], weightless: Mask | None) -> Rows:
    dropped = np.zeros(rows.total, bool)
    for mask in missing.values():
        dropped |= mask
    num_missing = int(dropped.sum())
    if weightless is not None:
        dropped |= weightless
    counts = {label: int(mask.sum()) for label, mask in missing.items()}
    return Rows(rows.total, rows.table_index, ~dropped, num_missing, int(dropped.sum()) - num_missing, counts)


def _infinite(value: Value) -> Mask | None:
    """The rows that hold an infinity, or None where there surely are none. A declared level may be one."""
    if isinstance(value, Numbers):
        return None if value.finite else np.logical_or.reduce([np.isinf(each) for each in value.columns])
    if value.origin == "number" and value.levels.dtype.kind in "fO":
        return value.lookup(np.abs(value.levels) == np.inf, False)
    return None
