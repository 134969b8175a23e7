"""What a formula learned from the fitted data, and the same columns built on new rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.types import Codes, Floats
from .._errors import LmmError
from .._labels import locate
from .._wording import listing
from ..core import Columns
from .matrices.coding import Predictor
from .matrices.layout import ColumnLayout
from .matrices.matrix import MatrixBuilder
from .tables.libraries import ColumnLike
from .tables.table import NewTable, TableLike
from .tables.values import Categorical, Value
from .text.terms import Formula, variables_of
from .variables.expressions import Learned, as_numbers
from .variables.frame import Frame, Rows
from .variables.groups import GroupLevels


class GroupSpec(NamedTuple):
    """A grouping, and the positions of its terms among the random terms."""

    levels: GroupLevels
    terms: tuple[int, ...]


class NewRows(NamedTuple):
    """A model's arrays on the complete rows of a new table. `codes` is by grouping, -1 for a new group."""

    rows: Rows
    X: Columns
    offset: Floats | None
    Z: list[Columns]
    codes: dict[str, Codes]
    weights: Floats | None


@dataclass(eq=False)
class Spec:
    """Levels, contrasts and transform states: everything that gives the columns their meaning.

    Nobody changes one; it is not frozen only because that makes it slow to build.
    """

    formula: Formula
    learned: Learned
    predictors: dict[str, Predictor]
    fixed: ColumnLayout
    random: list[ColumnLayout]
    groups: dict[str, GroupSpec]
    offset_column: str | None
    offset_is_array: bool
    weights_column: str | None = None
    weights_are_array: bool = False

    def effect_names(self, grouping: str) -> list[str]:
        """The random effects of a grouping, term after term. A repeated name gets a suffix."""
        names: list[str] = []
        for term in self.groups[grouping].terms:
            for name in self.random[term].names:
                unique, repeat = name, 0
                while unique in names:
                    repeat += 1
                    unique = f"{name}.{repeat}"
                names.append(unique)
        return names

    def spans(self, grouping: str) -> dict[int, slice]:
        """For each term of a grouping, by its position: where its effects lie in `effect_names`."""
        spans, end = {}, 0
        for term in self.groups[grouping].terms:
            spans[term] = slice(end, end := end + len(self.random[term].names))
        return spans

    def columns(self, weights: object = None) -> list[str]:
        """The names that are read from a new table; `weights` is the option that comes with it."""
        options = (self.offset_column, weights)
        return [*self.formula.columns, *(name for name in options if isinstance(name, str))]

    def on(
        self,
        data: TableLike,
        *,
        random: bool,
        allow_new_groups: bool = False,
        with_slopes: bool = False,
        with_offset: bool = True,
        weights: str | ColumnLike | None = None,
    ) -> NewRows:
        """The arrays for a new table. Without `random` there are no groups, and Z only `with_slopes`."""
        with_slopes = random or with_slopes
        frame = self.frame_on(data, with_slopes=with_slopes, with_offset=with_offset, weights=weights)
        try:
            frame.add("group", self.formula.groupers if random else (), as_labels=True)
        except LmmError as error:
            raise LmmError(f"{error} To predict without groups, use random=False.") from None
        return self.rows_in(frame, random=random, allow_new_groups=allow_new_groups, with_slopes=with_slopes)

    def frame_on(
        self,
        data: TableLike,
        *,
        with_slopes: bool,
        with_offset: bool = True,
        weights: str | ColumnLike | None = None,
        columns: Iterable[str] = (),
    ) -> Frame:
        """The variables of a new table, but for the groups. The caller will read `columns` too."""
        if with_offset and self.offset_is_array:
            raise LmmError(
                "The offset was given as an array, so it is unknown for new rows. Make it a column, and fit "
                "with offset='name' or with offset(name) in the formula."
            )
        formula = self.formula
        frame = Frame(formula, NewTable(data, (*self.columns(weights), *columns)), self.learned)
        for key in formula.predictors if with_slopes else variables_of(formula.fixed):
            frame.add("predictor", [key], as_labels=self.predictors[key].levels is not None)
        frame.add("offset", formula.offsets if with_offset else ())
        frame.add_option("offset", self.offset_column if with_offset else None)
        frame.add_option("weights", weights)
        return frame

    def rows_in(
        self,
        frame: Frame,
        *,
        random: bool = True,
        allow_new_groups: bool = False,
        with_slopes: bool = True,
        named: Mapping[str, GroupLevels] | None = None,
    ) -> NewRows:
        """The arrays on its complete rows. `named` groups are numbered after the fitted ones, even if they
        are among those.
        """
        rows = frame.select_rows(optional="group" if allow_new_groups else None)
        values = {key: self.conform(key, value) for key, value in frame.values("predictor").items()}
        builder = MatrixBuilder(values, rows.used)
        X = builder.build(self.fixed, sparse=True)
        Z = [builder.build(layout, sparse=False) for layout in self.random if with_slopes]
        factors = frame.factors("group")
        codes = {
            name: _group_codes(group.levels, named[name] if named else None, factors, rows, allow_new_groups)
            for name, group in self.groups.items()
            if random
        }
        return NewRows(rows, X, frame.total("offset"), Z, codes, frame.total("weights"))

    def conform(self, key: str, value: Value) -> Value:
        """A new value as what the variable was in the fit."""
        predictor = self.predictors[key]
        if predictor.levels is None:
            try:
                numbers = as_numbers(value, predictor.name)
            except LmmError as error:
                raise LmmError(f"{predictor.name!r} was numeric in the fit, but now {error}") from None
            if len(numbers.columns) != predictor.width:
                raise LmmError(
                    f"{predictor.name!r} had {predictor.width} columns in the fit, and now has others."
                )
            return numbers
        assert isinstance(value, Categorical)
        value = value.without_unused()
        positions = locate(value.levels, predictor.levels)
        if (positions < 0).any():
            raise LmmError(
                f"{predictor.name!r} has levels that were not in the fitted data: "
                f"{listing(value.levels[positions < 0].tolist())}. They have no coefficient. Drop those "
                f"rows, or use the fitted levels: {listing(predictor.levels.tolist(), 10)}."
            )
        return Categorical(value.lookup(positions, -1), predictor.levels, value.origin)


def _group_codes(
    levels: GroupLevels,
    named: GroupLevels | None,
    factors: Mapping[str, Categorical],
    rows: Rows,
    allow_new: bool,
) -> Codes:
    parts = [factors[key] for key in levels.variables]
    codes = levels.locate(parts)
    if named is not None:
        own = named.locate(parts)
        codes = np.where(own < 0, codes, own + np.int32(len(levels)))
    if (codes >= 0).all():
        return codes
    levels.check_new([part.take(codes < 0) for part in parts])
    if allow_new:
        return codes
    new = np.flatnonzero(codes < 0)
    labels = [part.levels[part.codes[new]].tolist() for part in parts]
    unseen = list(dict.fromkeys(labels[0] if len(parts) == 1 else zip(*labels, strict=True)))
    where, other = (
        ("", ", or random=False to leave all effects out") if named is None else (" nor in given=", "")
    )
    raise LmmError(
        f"{levels.name!r} has groups that were not in the fitted data{where}, in {rows.where(codes < 0)}: "
        f"{listing(unseen)}. The fitted ones are {listing(levels.index().tolist(), 3)}. Use "
        f"new_groups='population' to give new groups zero effects{other}."
    )
