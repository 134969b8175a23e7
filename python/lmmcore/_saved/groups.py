"""The levels of a grouping in a record, or their number alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from .._common.fields import Fields, Record, as_integers
from .._common.types import Codes
from .._errors import LmmError
from .._formula.known import KnownLevels
from .._formula.tables.values import Categorical, cross
from .._formula.variables.groups import GroupLevels
from .._labels import as_index, labels_of
from .labels import factor_record, labels_record, read_factor, read_labels


def levels_record(levels: GroupLevels) -> list[Record]:
    """For each variable, each level's label."""
    return [factor_record(part) for part in levels.parts]


def read_levels(record: Fields, name: str, like: GroupLevels, count: int | None = None) -> GroupLevels:
    """With the names of `like`."""
    listed = record.parts(name, len(like.variables))
    count = len(listed[0].integers("codes", None, within=range(2**31))) if count is None else count
    parts = tuple(read_factor(own, count).without_unused() for own in listed)
    record.require(count and len(cross(parts)[1][0]) == count, name, "distinct levels")
    return GroupLevels(like.name, like.variables, like.names, parts)


def related_record(known: KnownLevels) -> Record:
    """All labels of `known=`."""
    return {"labels": labels_record(labels_of(known.labels)), "rows": as_integers(known.rows)}


def read_related(record: Fields, size: int) -> KnownLevels:
    """For a matrix of that order."""
    labels = read_labels(record.part("labels"))
    rows = record.integers("rows", len(labels), within=range(size))
    record.require(len(labels) >= size, "labels", "at least one for each row of the matrix")
    return KnownLevels(as_index(labels.tolist() if labels.dtype == object else labels), rows.astype(np.intp))


class UnnamedLevels(GroupLevels):
    """Those of a fit that was saved without them. Every group is new to it."""

    _count: int

    def __init__(self, like: GroupLevels, count: int) -> None:
        vars(self).update(name=like.name, variables=like.variables, names=like.names, _count=count)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{self._count:,} levels of {self.name!r}, without labels>"

    @property
    def parts(self) -> NoReturn:  # type: ignore[override]
        raise LmmError(
            f"The fit was saved with ranef=False, so it has neither the labels nor the effects of "
            f"{self.name!r}. "
            "To predict, use random=False, put the groups' rows in given=, or take all groups as new with "
            "new_groups='population'."
        )

    def locate(self, factors: Sequence[Categorical]) -> Codes:
        return np.full(len(factors[0].codes), -1, np.int32)

    def check_new(self, factors: Sequence[Categorical], known_as: str = "fitted") -> None:
        """There is nothing to hold them against."""
