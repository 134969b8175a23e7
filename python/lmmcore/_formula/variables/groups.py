"""A grouping's levels: coded quickly for the fit, sorted and labelled only when a table is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._common.types import Codes
from ..._labels import Lookup
from ...core import Grouping
from ..tables.text_checks import KnownLabels
from ..tables.values import Categorical, cross
from ..text.terms import Product


@dataclass(eq=False)
class GroupLevels:
    """The levels of `g` or of `a:b`. Each of the `parts` has one row per level, in code order.

    Nobody changes one; it is not frozen only because that makes it slow to build.
    """

    name: str
    variables: Product
    names: tuple[str, ...]  # of the variables
    parts: tuple[Categorical, ...]

    def __len__(self) -> int:
        return len(self.parts[0].codes)

    @cached_property
    def _sorted_parts(self) -> list[Categorical]:
        return [part.sorted() for part in self.parts]

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """The level codes in the order of display."""
        return np.lexsort([part.codes for part in reversed(self._sorted_parts)])

    @cached_property
    def _index(self) -> pd.Index:
        # With levels in the order of display the codes ascend, which pandas needs for a partial key.
        parts = self._sorted_parts
        levels = [
            pd.Index(
                part.levels.tolist() if part.levels.dtype == object else part.levels, tupleize_cols=False
            )
            for part in parts
        ]
        codes = [part.codes[self.order] for part in parts]
        if len(parts) > 1:
            return pd.MultiIndex(levels, codes, names=self.names)
        index = levels[0].take(codes[0])
        if index.dtype == object and all(isinstance(label, tuple) for label in index):
            return pd.MultiIndex.from_tuples(index)
        return index.rename(self.name)

    def index(self) -> pd.Index:
        """The labels in the order of display: a MultiIndex for an interaction."""
        return self._index.copy()

    def in_code_order(self) -> pd.Index:
        """The labels, without the cost of sorting them."""
        labels = [part.levels[part.codes] for part in self.parts]
        return pd.Index(labels[0]) if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)

    def locate(self, factors: Sequence[Categorical]) -> Codes:
        """The level code of each new row, or -1 where its group is missing or was not fitted.

        After the first call, the time does not depend on the number of levels.
        """
        codes, *others = (
            factor.lookup(labels.locate(factor.levels), -1)
            for factor, labels in zip(factors, self._labels, strict=True)
        )
        steps, level_of_cell = self._cells
        for own, labels, pairs in zip(others, self._labels[1:], steps, strict=True):
            codes = pairs.locate(np.where(own < 0, -1, _paired(codes, own, len(labels.among))))
        return level_of_cell.take(codes)

    def check_new(self, factors: Sequence[Categorical], known_as: str = "fitted") -> None:
        """Refuse, or warn of, labels of these rows that are new only by their type or spelling."""
        for factor, labels, name in zip(factors, self._labels, self.names, strict=True):
            labels.check_new(factor.without_unused().levels, name, known_as)

    @cached_property
    def _labels(self) -> list[KnownLabels]:
        return [KnownLabels(part.levels) for part in self.parts]

    @cached_property
    def _cells(self) -> tuple[list[Lookup], Codes]:
        """Each further variable pairs the cells so far with its codes, and the pairs that occur are the next
        cells. Returns those pairs, and the level of each last cell, followed by -1.
        """
        first, *others = self.parts
        cells, count, steps = first.codes, len(first.levels), []
        for part in others:
            grouping, pairs = Grouping.from_labels(_paired(cells, part.codes, len(part.levels)))
            cells, count = grouping.codes, len(pairs)
            steps.append(Lookup(pairs))
        level_of_cell = np.full(count + 1, -1, np.int32)
        level_of_cell[cells] = np.arange(len(cells))
        return steps, level_of_cell


def _paired(cells: Codes, codes: Codes, num_codes: int) -> NDArray[np.int64]:
    return cells.astype(np.int64) * num_codes + codes


def group_rows(
    name: str,
    variables: Product,
    names: tuple[str, ...],
    factors: Sequence[Categorical],
    threads: int | None = None,
) -> tuple[Grouping, GroupLevels]:
    """The codes of the rows and their levels. The factors have no missing rows and no unused levels."""
    codes, cells = cross(factors, threads)
    parts = [
        Categorical(cell, factor.levels, factor.origin, factor.in_order)
        for cell, factor in zip(cells, factors, strict=True)
    ]
    return Grouping(codes, len(cells[0])), GroupLevels(name, variables, names, tuple(parts))
