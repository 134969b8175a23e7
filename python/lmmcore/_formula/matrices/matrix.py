"""The columns of a layout on given rows, as the core's `Columns`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._common.limits import always_fits
from ..._common.types import Codes, Floats
from ..._errors import LmmError
from ...core import Columns, Indicators, copy_columns, require_room
from ..tables.values import Categorical, Numbers, Value
from .coding import Coding
from .layout import ColumnLayout, Pick, Run, column_name, combinations_of, width_of


class MatrixBuilder:
    """Builds matrices from one set of values. A column that several of them need is made once."""

    def __init__(self, values: Mapping[str, Value], num_rows: int, threads: int | None = 1) -> None:
        self._values = values
        self._threads = threads
        self._num_rows = num_rows
        self._made: dict[frozenset[tuple[str, str]], Floats] = {}

    def build(self, layout: ColumnLayout, *, sparse: bool) -> Columns:
        """With `sparse`, wide factor terms become `Indicators`."""
        if not always_fits(len(layout.names) * self._num_rows):
            self._require_room(layout, sparse)
        dense: dict[int, Floats | None] = {}
        parts: list[Indicators] = []
        for run in layout.runs:
            if sparse and run.is_sparse:
                parts.extend(self._indicators(run))
            else:
                for position, picks in enumerate(run.columns, run.start):
                    dense[position] = self._product(picks)
        return Columns(self._num_rows, len(layout.names), dense, tuple(parts))

    def _require_room(self, layout: ColumnLayout, sparse: bool) -> None:
        widths = [self._num_new_columns(run, sparse) for run in layout.runs]
        most, total = max(widths), sum(widths)
        widest = ":".join(coding.variable for coding in layout.runs[widths.index(most)].codings)
        source = f"{most:,} of them for {widest!r}" if most > 1 else f"for {len(layout.terms):,} terms"
        require_room(
            total * self._num_rows,
            f"{total:,} dense columns of {self._num_rows:,} rows, {source},",
            "Use fewer terms or levels. A fixed factor needs no dense columns with treatment contrasts.",
        )

    def _num_new_columns(self, run: Run, sparse: bool) -> int:
        """A numeric variable's own columns are already there."""
        if all(isinstance(self._values[each.variable], Numbers) for each in run.codings):
            return width_of(run.codings) if len(run.codings) > 1 else 0
        if sparse and run.is_sparse:
            return width_of([coding for coding in run.codings if coding.levels is None])
        return width_of(run.codings)

    def _indicators(self, run: Run) -> list[Indicators]:
        """One part for each combination of the run's columns that are not indicators."""
        codes = np.zeros(self._num_rows, np.int32)
        absent = np.zeros(self._num_rows, bool)
        others, strides, stride = [], [], 1
        for coding in run.codings:
            if coding.levels is None:
                others.append(coding)
                strides.append(stride)
            else:
                column = self._column_of_row(coding, coding.levels)
                absent |= column < 0
                column *= stride
                codes += column
            stride *= len(coding.names)
        codes[absent] = -1
        parts = []
        for picks in combinations_of(others):
            shift = sum(step * column for step, (_, column) in zip(strides, picks, strict=True))
            parts.append(Indicators(run.start + shift, codes, self._product(picks)))
        return parts

    def _column_of_row(self, coding: Coding, indicated: Codes) -> Codes:
        factor = self._values[coding.variable]
        assert isinstance(factor, Categorical)
        column_of_level = np.full(len(factor.levels), -1, np.int32)
        column_of_level[indicated] = np.arange(len(indicated))
        return column_of_level[factor.codes]

    def _product(self, picks: Sequence[Pick]) -> Floats | None:
        if not picks:
            return None
        if len(picks) == 1 and isinstance(value := self._values[picks[0][0].variable], Numbers):
            return value.columns[picks[0][1]]
        key = frozenset([(coding.variable, coding.names[column]) for coding, column in picks])
        if key not in self._made:
            self._made[key] = self._column(*picks[0]) if len(picks) == 1 else self._multiply(picks)
        return self._made[key]

    def _multiply(self, picks: Sequence[Pick]) -> Floats:
        try:
            with np.errstate(over="raise", under="ignore"):
                # The core's arrays are faster to fill than NumPy's, as they start on huge pages.
                [product], _ = copy_columns([self._column(*picks[0])], self._threads)
                for pick in picks[1:]:
                    product *= self._column(*pick)
        except FloatingPointError:
            name = column_name(picks)
            raise LmmError(f"The product {name!r} overflows to infinity. Rescale its columns.") from None
        return product

    def _column(self, coding: Coding, column: int) -> Floats:
        value = self._values[coding.variable]
        if isinstance(value, Numbers):
            return value.columns[column]
        if coding.matrix is not None:
            return coding.matrix[:, column][value.codes]
        assert coding.levels is not None
        indicator: Floats = (value.codes == coding.levels[column]).astype(np.float64)
        return indicator
