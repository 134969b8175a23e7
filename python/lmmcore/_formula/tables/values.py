"""What a variable evaluates to: numbers or a factor, with one entry a row."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._common.types import Codes, Floats, Mask, Positions
from ..._labels import Labels, canonical_list, code_objects, object_array
from ...core import Grouping

# "declared": the user made it a factor. The others say what kind of column it was read from.
Origin = Literal["declared", "text", "logical", "number", "time"]

# What the order of the levels says. "stated": the user called it an order. "listed": they are sorted, or in
# a list that the user may have written. "arbitrary": the table's library chose it.
Ordering = Literal["stated", "listed", "arbitrary"]


class Numbers(NamedTuple):
    """One numeric column, or a basis of several with a `fields` label for each. NaN is missing."""

    columns: list[Floats]
    finite: bool
    fields: tuple[str, ...] | None = None

    def missing(self) -> Mask | None:
        """The rows with a NaN, or None where there surely are none."""
        if self.finite:
            return None
        mask: Mask = np.logical_or.reduce([np.isnan(column) for column in self.columns])
        return mask

    def take(self, keep: Mask | Positions) -> Numbers:
        """The chosen rows."""
        columns = [column[keep] for column in self.columns]
        return Numbers(columns, self.finite or all_finite(columns), self.fields)


class Contrast(NamedTuple):
    """How a factor is coded beside an intercept."""

    kind: str = "treatment"
    base: Hashable = None  # the level that is left out, or None for the kind's own choice
    rows: tuple[tuple[float, ...], ...] = ()  # of the kind "matrix", one for each level
    fields: tuple[str, ...] = ()  # the names of its columns
    size: int = 0  # the number of levels that it was written for, or 0 for any


@dataclass(slots=True)
class Categorical:
    """A position in `levels` for each row, -1 where missing.

    Text is coded in order of appearance and sorted only when the order matters; `in_order` says
    whether `levels` has its final order. `complete` promises no missing row and no unused level.
    Nobody changes one; it is not frozen only because that makes it slow to build.
    """

    codes: Codes
    levels: Labels
    origin: Origin
    in_order: bool = True
    complete: bool = False
    contrast: Contrast = Contrast()  # noqa: RUF009 (immutable)
    ordering: Ordering = "listed"

    def missing(self) -> Mask | None:
        """The rows without a level, or None where there surely are none."""
        return None if self.complete else self.codes < 0

    def take(self, keep: Mask | Positions) -> Categorical:
        """The chosen rows, with the same levels."""
        return replace(self, codes=self.codes[keep], complete=False)

    def lookup(self, by_level: NDArray[Any], fill: float) -> NDArray[Any]:
        """Each row's entry of `by_level`, and `fill` for a missing row."""
        picked: NDArray[Any] = np.append(by_level, np.array(fill, by_level.dtype))[self.codes]
        return picked

    def select(self, positions: NDArray[np.integer[Any]]) -> Categorical:
        """Only these levels, in this order. Rows of other levels become missing."""
        moved = np.full(len(self.levels), -1, np.int32)
        moved[positions] = np.arange(len(positions))
        complete = self.complete and len(positions) == len(self.levels)
        return replace(self, codes=self.lookup(moved, -1), levels=self.levels[positions], complete=complete)

    def sorted(self) -> Categorical:
        """With the levels in their final order: text by code point."""
        if self.in_order:
            return self
        labels = self.levels.tolist()
        order = np.array(sorted(range(len(labels)), key=labels.__getitem__), dtype=np.intp)
        return replace(self.select(order), in_order=True)

    def without_unused(self) -> Categorical:
        """With only the levels that occur."""
        if self.complete:
            return self
        seen = np.zeros(len(self.levels) + 1, bool)
        seen[self.codes] = True
        factor = self if seen[:-1].all() else self.select(np.flatnonzero(seen[:-1]))
        return replace(factor, complete=not seen[-1])


Value = Numbers | Categorical


def all_finite(columns: Sequence[Floats]) -> bool:
    """Whether there is neither a NaN nor an infinity."""
    return all(np.isfinite(column).all() for column in columns)


def logical(truth: Mask, missing: Mask | None = None) -> Categorical:
    """True and False as a factor, which is how R's formulas see them."""
    codes = truth.astype(np.int32)
    if missing is not None:
        codes[missing] = -1
    return Categorical(codes, np.array([False, True]), "logical")


def cross(factors: Sequence[Categorical], threads: int | None = None) -> tuple[Codes, list[Codes]]:
    """A code for each combination that occurs, and for each factor its code in every combination.

    It works on codes, never on joined labels, so different cells cannot merge. No row may be missing.
    """
    codes = factors[0].codes
    parts = [np.arange(len(factors[0].levels), dtype=np.int32)]
    for factor in factors[1:]:
        size = len(factor.levels)
        pairs = np.multiply(codes, size, dtype=np.int64)
        pairs += factor.codes
        grouping, cells = Grouping.from_labels(pairs, threads)
        earlier, last = np.divmod(cells, size)
        codes, parts = grouping.codes, [*(part[earlier] for part in parts), last.astype(np.int32)]
    return codes, parts


def differ_only_in_type(first: Categorical, second: Categorical) -> bool:
    """Whether one has text, such as "3", for labels that the other has as numbers."""
    levels = first.levels, second.levels
    if len({isinstance(each[0], str) for each in levels if len(each)}) < 2:
        return False
    return not set(map(str, levels[0].tolist())).isdisjoint(map(str, levels[1].tolist()))


def on_shared_levels(factors: Sequence[Categorical]) -> tuple[Labels, list[Codes]]:
    """The levels of all, those of the first factor first, and each factor's codes among them."""
    levels = [factor.levels for factor in factors if len(factor.levels)] or [factors[0].levels]
    if all(each.dtype == levels[0].dtype != object for each in levels):
        codes, shared = pd.factorize(np.concatenate(levels))
    else:
        stacked = object_array([label for each in levels for label in each.tolist()])
        codes = code_objects(canonical_list(stacked))[0]
        shared = stacked[np.unique(codes, return_index=True)[1]]
    places = np.split(codes.astype(np.int32), np.cumsum([len(factor.levels) for factor in factors[:-1]]))
    return shared, [factor.lookup(own, -1) for factor, own in zip(factors, places, strict=True)]
