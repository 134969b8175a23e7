"""What a formula learned from the fitted data, and the same columns built on new rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._common.types import AnyArray, Codes, Floats, Mask, Positions
from .._errors import LmmError
from .._labels import locate
from .._wording import listing
from ..core import Columns
from .known import KnownLevels
from .matrices.coding import Predictor
from .matrices.entries import entry_columns
from .matrices.layout import ColumnLayout
from .matrices.matrix import MatrixBuilder
from .tables.libraries import ColumnLike
from .tables.table import NewTable, TableLike
from .tables.values import Categorical, Value
from .text.terms import Formula, variables_of
from .variables.expressions import Learned, as_numbers
from .variables.frame import Frame, Rows
from .variables.groups import GroupLevels
from .variables.members import add_members, members_in


class GroupSpec(NamedTuple):
    """A grouping, and the positions of its terms among the random terms."""

    levels: GroupLevels
    terms: tuple[int, ...]


class NewRows(NamedTuple):
    """A model's arrays on the complete rows of a new table.

    `codes` is by grouping: -1 for a new group, and the number of levels plus r for one that is only row r of
    a known matrix. The codes and the Z of a grouping in `starts` are by entry, as in the core's `Term`.
    """

    rows: Rows
    X: Columns
    offset: Floats | None
    Z: dict[int, Columns]  # by the position of the term
    codes: dict[str, Codes]
    weights: Floats | None
    starts: Mapping[str, Positions] = {}

    def by_row(self, grouping: str, values: AnyArray) -> AnyArray:
        """For each row, the sum of the values of its entries."""
        if grouping not in self.starts:
            return values
        return np.bincount(_rows_of_entries(self.starts[grouping]), values, self.rows.used)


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
    known: dict[str, KnownLevels] = field(default_factory=dict)  # by grouping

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
        random: bool | Collection[str],
        allow_new_groups: bool = False,
        with_slopes: bool = False,
        with_offset: bool = True,
        weights: str | ColumnLike | None = None,
    ) -> NewRows:
        """The arrays for a new table, with the groups of all groupings, of none, or of those in `random`.

        The terms of the others have a Z only `with_slopes`.
        """
        chosen = random if isinstance(random, Collection) else self.groups if random else ()
        sloped = self.groups if with_slopes else chosen
        frame = self.frame_on(data, sloped=sloped, with_offset=with_offset, weights=weights)
        try:
            for name in sloped:
                if name in self.formula.memberships:
                    # The variance of an observation is unknown without its members.
                    needs_one = with_slopes or not allow_new_groups
                    add_members(frame, self.formula.memberships[name], needs_one=needs_one)
                elif name in chosen:
                    frame.add("group", self.groups[name].levels.variables, as_labels=True)
        except LmmError as error:
            advice = (
                "To predict without groups, use random=False."
                if name in chosen
                else f"The variance of a new observation depends on the members of {name}, even on new ones."
            )
            raise LmmError(f"{error} {advice}") from None
        return self.rows_in(frame, chosen=chosen, sloped=sloped, allow_new_groups=allow_new_groups)

    def frame_on(
        self,
        data: TableLike,
        *,
        sloped: Collection[str],
        with_offset: bool = True,
        weights: str | ColumnLike | None = None,
        columns: Iterable[str] = (),
    ) -> Frame:
        """The variables of a new table's fixed part, and the slopes of the groupings in `sloped`.

        The caller will read `columns` too.
        """
        if with_offset and self.offset_is_array:
            raise LmmError(
                "The offset was given as an array, so it is unknown for new rows. Make it a column, and fit "
                "with offset='name' or with offset(name) in the formula."
            )
        formula = self.formula
        frame = Frame(formula, NewTable(data, (*self.columns(weights), *columns)), self.learned)
        slopes = [effect for term in formula.random if term.name in sloped for effect in term.effects]
        for key in variables_of([*formula.fixed, *slopes]):
            if key in self.predictors:
                frame.add("predictor", [key], as_labels=self.predictors[key].levels is not None)
        frame.add("offset", formula.offsets if with_offset else ())
        frame.add_option("offset", self.offset_column if with_offset else None)
        frame.add_option("weights", weights)
        return frame

    def rows_in(
        self,
        frame: Frame,
        *,
        chosen: Collection[str] | None = None,
        sloped: Collection[str] | None = None,
        allow_new_groups: bool = False,
        named: Mapping[str, GroupLevels] | None = None,
    ) -> NewRows:
        """The arrays on its complete rows, with codes for the groupings in `chosen` and a Z for those in
        `sloped`: by default all. `named` groups are numbered after the fitted ones, even if they are among
        those.
        """
        rows = frame.select_rows(optional="group" if allow_new_groups else None)
        values = {key: self.conform(key, value) for key, value in frame.values("predictor").items()}
        builder = MatrixBuilder(values, rows.used)
        X, factors = builder.build(self.fixed, sparse=True), frame.factors("group")
        Z: dict[int, Columns] = {}
        codes, starts = {}, {}
        for name in self.groups if sloped is None else sloped:
            levels, terms = self.groups[name]
            if name in self.formula.memberships:
                members = members_in(frame, self.formula.memberships[name], rows)
                factors, starts[name] = {**factors, levels.variables[0]: members.labels}, members.starts
                Z |= {term: entry_columns(self.random[term], values, members) for term in terms}
            else:
                Z |= {term: builder.build(self.random[term], sparse=False) for term in terms}
            if chosen is None or name in chosen:
                parts = [factors[key] for key in levels.variables]
                codes[name] = own = self._group_codes(levels, parts, named[name] if named else None)
                if not allow_new_groups and (own < 0).any():
                    also = "given=" if named is not None else "known=" if name in self.known else ""
                    raise _unseen(levels, parts, own < 0, rows, starts.get(name), also)
        return NewRows(rows, X, frame.total("offset"), Z, codes, frame.total("weights"), starts)

    def _group_codes(self, levels: GroupLevels, parts: list[Categorical], named: GroupLevels | None) -> Codes:
        codes = levels.locate(parts)
        if named is not None:
            own = named.locate(parts)
            codes = np.where(own < 0, codes, own + np.int32(len(levels)))
        if (codes >= 0).all():
            return codes
        if (known := self.known.get(levels.name)) is None:
            levels.check_new([part.take(codes < 0) for part in parts])
            return codes
        is_open = np.logical_and.reduce([codes < 0, *(part.codes >= 0 for part in parts)])
        found = known.locate([part.take(is_open) for part in parts])
        codes[is_open] = np.where(found < 0, -1, found + len(levels))
        known.check_new([part.take(codes < 0) for part in parts], levels)
        return codes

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


def _rows_of_entries(starts: Positions) -> Positions:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _unseen(
    levels: GroupLevels,
    parts: list[Categorical],
    new: Mask,
    rows: Rows,
    starts: Positions | None,
    also: str,
) -> LmmError:
    """`new` is by entry if there are `starts`. `also` is the option in which the labels were sought too."""
    in_row = new if starts is None else np.bincount(_rows_of_entries(starts)[new], minlength=rows.used) > 0
    labels = [part.levels[part.codes[new]].tolist() for part in parts]
    unseen = list(dict.fromkeys(labels[0] if len(parts) == 1 else zip(*labels, strict=True)))
    where = f" nor in {also}" if also else ""
    other = "" if also == "given=" else ", or random= to choose the groupings; False is none"
    return LmmError(
        f"{levels.name!r} has groups that were not in the fitted data{where}, in {rows.where(in_row)}: "
        f"{listing(unseen)}. The fitted ones are {listing(levels.index().tolist(), 3)}. Use "
        f"new_groups='population' to give new groups zero effects{other}."
    )
