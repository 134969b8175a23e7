"""What the functions of a formula take and give, and the checks of their arguments.

A function that learns from the data takes `state` first. It fills it when the model is set up and only
reads it afterwards. As in R, it learns from every row in which its argument is present.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from ..._labels import object_array
from ..._wording import count
from ..tables.values import Categorical, Contrast, Numbers
from ..tables.vectors import to_factor

MAX_BASIS, MAX_LIST = 1_000, 100_000


@dataclass(frozen=True, eq=False)
class Matrix:
    """A constant with rows and columns."""

    values: Floats
    names: tuple[str, ...] = ()  # of the columns; "" for one that has none
    is_pythons: bool = False  # whether it was spelled as nested lists or an array


# What a call has learned. Each function keeps its own kinds of thing under its own keys.
State = dict[str, Any]
# What a formula can spell out: TRUE, 2.5, "b", or c(1, 2).
Constant = bool | float | str | list[bool | float | str]
Numeric = Floats | float
# A value inside an expression. An array is a column, and `Numbers` are a basis such as poly(x, 2).
Item = Floats | Categorical | Numbers | Constant | Matrix | Contrast | None


def whole(value: object, name: str, least: int, most: int = MAX_BASIS) -> int:
    """An option that must be a whole number."""
    if not isinstance(value, int | float) or not least <= value <= most or value != int(value):
        raise LmmError(f"{name} must be a whole number from {least} to {most}.")
    return int(value)


def flag(value: object, name: str) -> bool:
    """An option that must be TRUE or FALSE."""
    if not isinstance(value, bool):
        raise LmmError(f"{name} must be TRUE or FALSE.")
    return value


def present_in(x: object) -> Floats:
    """A column's values that are not missing."""
    if not isinstance(x, np.ndarray):
        raise LmmError("the first argument must be a column.")
    present: Floats = x[~np.isnan(x)]
    if infinite := int(np.isinf(present).sum()):
        raise LmmError(f"its argument is infinite in {count(infinite, 'row')}. Mend or drop them.")
    return present


def sample_of(x: object) -> Floats:
    """The same, to learn from."""
    present = present_in(x)
    if not present.size:
        raise LmmError("its argument is missing in every row.")
    return present


def numbers_in(value: object, name: str) -> Floats:
    """An option that must be a number or a list of numbers."""
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, int | float) and not np.isnan(item) for item in items):
        raise LmmError(f"{name} must be numbers, as in c(1, 2).")
    return np.array(items, np.float64)


def positions_in(index: object, size: int, first: int, name: str) -> list[int]:
    """From 0, of those that an index picks. It counts from `first`; R's leaves out the negative ones."""
    given = numbers_in(index, name)
    if first and len(given) and (given < 0).all():
        left_out = {whole(-each, name, 1, size) - 1 for each in given}
        return [position for position in range(size) if position not in left_out]
    return [whole(each, name, first, size - 1 + first) - first for each in given]


def as_list(values: Constant) -> list[bool | float | str]:
    """One value is a list of one."""
    return values if isinstance(values, list) else [values]


def check_length(length: float) -> None:
    """Refuse a constant that is too long, before it is made."""
    if not length <= MAX_LIST:
        raise LmmError(f"a list has more than {MAX_LIST:,} values. Compute the column beforehand.")


def as_factor(item: Item, num_rows: int) -> Categorical:
    """A column or one value, as labels."""
    if isinstance(item, Numbers) and len(item.columns) == 1:
        item = item.columns[0]
    if isinstance(item, Categorical):
        return item
    if isinstance(item, str):
        return Categorical(np.zeros(num_rows, np.int32), object_array([item]), "text")
    if isinstance(item, Numbers):
        raise LmmError("it has several columns, so it cannot be a factor.")
    if not isinstance(item, np.ndarray | int | float):
        raise LmmError("it does not give one value for each row.")
    return to_factor(item if isinstance(item, np.ndarray) else np.full(num_rows, float(item)))
