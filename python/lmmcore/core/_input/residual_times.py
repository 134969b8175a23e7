"""When or where the rows of a correlated group lie."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.limits import MAX_VISITS
from ..._common.types import AnyArray, Floats, frozen
from ..._errors import LmmError
from .grouping import Grouping, read_groups
from .reading import read_matrix, read_vector


class Spacing(NamedTuple):
    """As `time_unit`, `median_step` and `may_be_negative` of a `Residual`."""

    unit: float
    median: float
    may_be_negative: bool


def read_labels(
    given: ArrayLike | Grouping, name: str, num_rows: int | None
) -> tuple[Grouping, list[object] | None]:
    """The codes, and what they stand for if labels were given."""
    levels, labels = read_groups(given, name)
    if num_rows not in (None, len(levels.codes)):
        raise LmmError(f"{name} has {len(levels.codes)} labels, but the residual has {num_rows} rows.")
    return levels, None if labels is None else labels.tolist()


def require_few_visits(structure: str, visits: Grouping) -> None:
    """Refuse more than a structure with parameters for each can take."""
    if visits.num_levels > MAX_VISITS.get(structure, math.inf):
        raise LmmError(
            f"times has {visits.num_levels:,} distinct values, and {structure!r} takes at most "
            f"{MAX_VISITS[structure]} visits. Number the visits, or use 'ar1' for continuous time."
        )


def read_places(structure: str, given: ArrayLike | Grouping, groups: Grouping) -> list[Floats]:
    """Numeric times as one vector, or the coordinates of "sp_exp"."""
    num_rows = len(groups.codes)
    if isinstance(given, Grouping):
        return [frozen(read_labels(given, "times", num_rows)[0].codes.astype(np.float64))]
    if structure != "sp_exp":
        return [frozen(read_vector(given, "times", num_rows))]
    matrix = read_matrix(given, "times")
    if matrix.num_rows != num_rows or not matrix.num_columns:
        raise LmmError(
            f"times has shape {matrix.num_rows, matrix.num_columns}. Give a row for each of the {num_rows} "
            "labels of groups, and a column for each coordinate."
        )
    return [frozen(matrix.column(j)) for j in range(matrix.num_columns)]


def require_distinct_places(coordinates: list[Floats], groups: Grouping) -> None:
    """Two rows at one place would have the correlation 1."""
    keys: list[AnyArray] = [*coordinates, groups.codes]
    order = np.lexsort(keys)
    with np.errstate(over="ignore"):
        if len(order) and not np.isfinite(sum(np.ptp(each) ** 2 for each in coordinates)):
            raise LmmError("The distances between the places are beyond double precision. Rescale them.")
    is_same = np.logical_and.reduce([np.diff(each[order]) == 0 for each in keys])
    if is_same.any():
        raise _repeated(order[is_same.argmax()], order[is_same.argmax() + 1], "place")


def steps_within(times: Floats, groups: Grouping) -> Floats:
    """The distances between successive times of a group. Refuses a time that repeats."""
    with np.errstate(over="ignore"):
        moves = np.diff(groups.codes)
        if (moves >= 0).all() and ((steps := np.diff(times)[moves == 0]) > 0).all():
            return _finite(steps)  # The rows are in order, as they often are.
        order = np.lexsort((times, groups.codes))
        is_within = np.diff(groups.codes[order]) == 0
        steps = np.diff(times[order])[is_within]
    if not steps.all():
        place = np.flatnonzero(is_within)[steps.argmin()]
        raise _repeated(order[place], order[place + 1], "time")
    return _finite(steps)


def _finite(steps: Floats) -> Floats:
    if not np.isfinite(steps).all():
        raise LmmError("The distances between the times are beyond double precision. Rescale them.")
    return steps


def _repeated(first: int, second: int, what: str) -> LmmError:
    return LmmError(
        f"The rows {first} and {second} have the same group and the same {what}. "
        f"Correlated residuals need one row for each {what} in a group."
    )


def are_whole(steps: Floats) -> bool:
    """Whether they are integers."""
    return bool((steps == np.round(steps)).all() and steps.max(initial=0) < 2.0**62)


def spacing_of(structure: str, steps: Floats) -> Spacing:
    """From the steps within groups, of which there are some."""
    is_whole = are_whole(steps)
    unit = float(np.gcd.reduce(steps.astype(np.int64)) if is_whole else steps.min())
    median = float(np.sort(steps)[len(steps) // 2])
    return Spacing(unit, median, structure == "ar1" and is_whole and unit % 2 == 1)
