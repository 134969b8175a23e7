"""The fixed columns averaged over a reference grid. Each term is averaged over its own columns alone."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.types import Floats
from .._errors import LmmError
from .._labels import Labels, locate, object_array
from .._wording import did_you_mean, listing, show
from ..core import Columns, require_room
from .bound import Bound
from .grid_reading import margins_of
from .grid_variables import grid_variables, plain_spelling
from .margins import Spread, Variable
from .spec import NewRows
from .tables.values import Categorical, Value
from .text.syntax import Node, names_in

_MAX_CELLS = 1_000_000
# The axis of the option offset=. No formula can name a column so.
_OFFSET_OPTION = "`offset`"


class Axis(NamedTuple):
    """A variable, and the values that it takes in the grid."""

    values: Labels
    observed: Categorical | Spread
    is_discrete: bool  # whether its values are levels, and not points on a scale
    is_counted: bool  # whether proportional weights go by the rows that have each value


class Averages(NamedTuple):
    """Each mean is its row of L times the coefficients, plus its offset."""

    L: Floats
    offset: Floats


class Grid:
    """Factors take their levels and covariates their mean, unless `at` gives values.

    As in emmeans, a numeric column counts as a factor if the formula makes it one or it has two values.
    """

    def __init__(self, bound: Bound, by: Sequence[Any], at: Mapping[str, Any]) -> None:
        named = ([name for name in names if isinstance(name, str)] for names in (by, at))
        self._margins = margins = margins_of(bound)
        self._spec, self._observed, as_labels, self._aliases = grid_variables(bound.spec, margins, *named)
        self.factors = as_labels
        chosen = {self.column(name, "at"): values for name, values in at.items()}
        if len(chosen) < len(at):
            raise LmmError(f"at names a column twice: {listing(list(at))}. Name each once.")
        self.axes: dict[str, Axis] = {}
        for name, variable in self._observed.items():
            axis = self._default_axis(variable, name in as_labels)
            self.axes[name] = (
                _chosen_axis(name, axis, chosen[name], name in as_labels) if name in chosen else axis
            )
        self._variables = {**self._observed, _OFFSET_OPTION: Variable("offset")}
        if Variable("offset") in margins.spreads:
            self.axes[_OFFSET_OPTION] = self._default_axis(Variable("offset"), False)
        self._limited = [name for name in chosen if self.axes[name].is_counted]

    def column(self, name: Any, option: str) -> str:
        """The variable that a name such as `x` or `factor(x)` stands for."""
        if isinstance(name, str) and (name in self._observed or plain_spelling(name) in self._aliases):
            return name if name in self._observed else self._aliases[plain_spelling(name)]
        if isinstance(name, str) and name == self._spec.offset_column:
            raise LmmError(
                f"{option} names {name!r}, which is only in offset=, and so is not on the reference grid. "
                "To set its values, fit with offset() in the formula instead."
            )
        parts = [part.strip() for part in re.split("[~|*:+]", str(name)) if part.strip()]
        if option in ("by", "within") and parts and all(part in self._observed for part in parts):
            raise LmmError(
                f"{option} takes names, and not the formula {show(name)}. Write {option}={parts}. To compare "
                "means inside the levels of a column, name it in the comparison's within= too."
            )
        raise LmmError(
            f"{option} names {show(name)}, which is not a column of the fixed effects."
            f"{did_you_mean(str(name), self._observed)} They use "
            f"{listing(list(self._observed), 10) or 'none'}."
        )

    def averages(
        self, by: Sequence[str], *, proportional: bool, shift: Mapping[str, Floats] | None = None
    ) -> Averages:
        """For each combination of `by`, the last varying fastest, the average over the other axes.

        `shift` is added to the values of some covariates, which keep their weights.
        """
        formula, count, width = self._spec.formula, self._size(by), len(self._spec.fixed.names)
        # L, one term's part of it, and that part in the order of the rows.
        require_room(
            3 * count * width,
            f"{count:,} marginal means of {width:,} fixed columns",
            "Use fewer columns in by, or fewer values in at.",
        )
        cells = self._cells(by)

        def split(nodes: Sequence[Node]) -> tuple[list[str], Floats, Any]:
            """The axes that some variables read, the shares of those not in `by`, and each mean's block."""
            own = [name for name in names_in(nodes) if name in self._observed]
            shown, hidden = [name for name in own if name in by], [name for name in own if name not in by]
            return shown + hidden, self._shares(hidden, proportional), self._position(shown, cells, count)

        L, offset = np.empty((count, width)), np.zeros(count)
        for term in self._spec.fixed.terms:
            names, shares, blocks = split([formula.nodes[key] for key in term.variables])
            L[:, term.columns] = _block_means(self._evaluate(names, shift).X, term.columns, shares)[blocks]
        for key in formula.offsets:
            names, shares, blocks = split([formula.nodes[key]])
            values = self._evaluate(names, shift, offsets=(key,)).offset
            assert values is not None
            offset += (values.reshape(-1, len(shares)) @ shares)[blocks]
        if _OFFSET_OPTION in self.axes:
            offset += self.axes[_OFFSET_OPTION].values @ self._shares([_OFFSET_OPTION], proportional)
        return Averages(L, offset)

    def describe(self, by: Sequence[str], *, proportional: bool) -> list[str]:
        """What was averaged over, and where the other variables were held."""
        averaged, held = [], []
        for name, axis in self.axes.items():
            if name not in by:
                values = [
                    float(f"{each:.6g}") if isinstance(each, float) else each for each in axis.values.tolist()
                ]
                name = "the offset" if name == _OFFSET_OPTION else name
                if len(values) == 1:
                    held.append(f"{name} = {show(values[0])}")
                else:
                    weights = "proportional" if proportional and axis.is_counted else "equal"
                    averaged.append(f"Averaged over {name}, with {weights} weights: {listing(values)}")
        return averaged + ([f"Held at {', '.join(held)}"] if held else [])

    def _size(self, names: Sequence[str]) -> int:
        size = math.prod(len(self.axes[name].values) for name in names)
        if size > _MAX_CELLS:
            raise LmmError(
                f"{listing(names)} have {size:,} combinations; the limit is {_MAX_CELLS:,}. Use fewer."
            )
        return size

    def _cells(self, names: Sequence[str]) -> dict[str, Any]:
        """Each axis's position in every combination."""
        shape = [len(self.axes[name].values) for name in names]
        return dict(zip(names, np.indices(shape).reshape(len(names), self._size(names)), strict=True))

    def _position(self, names: Sequence[str], codes: Mapping[str, Any], count: int) -> Any:
        position = np.zeros(count, np.intp)
        for name in names:
            position = position * len(self.axes[name].values) + codes[name]
        return position

    def _evaluate(
        self, names: Sequence[str], shift: Mapping[str, Floats] | None, offsets: tuple[str, ...] = ()
    ) -> NewRows:
        """X and some offsets on every combination of some axes. The others stay at their first value."""
        cells, first = self._cells(names), np.zeros(self._size(names), np.intp)
        formula = replace(self._spec.formula, offsets=offsets)
        spec = replace(self._spec, formula=formula, offset_column=None, offset_is_array=False)
        table = {}
        for name in self._observed:
            observed = self.axes[name].observed
            values = (
                self.axes[name].values + shift[name] if shift and name in shift else self.axes[name].values
            )
            column = values[cells.get(name, first)]
            is_declared = isinstance(observed, Categorical) and observed.origin == "declared"
            table[name] = pd.Categorical(column, categories=values) if is_declared else column
        try:
            new = spec.on(table, random=False)
        except LmmError as error:
            raise LmmError(f"The model cannot be evaluated on the reference grid; see at=. {error}") from None
        if new.rows.keep is not None:
            raise LmmError("A term of the model is missing on the reference grid. Give other values in at=.")
        return new

    def _shares(self, names: Sequence[str], proportional: bool) -> Floats:
        """The weight of each combination: equal, or the prior weight of its rows that are on the grid."""
        counted = [name for name in names if self.axes[name].is_counted]
        size = self._size(names)
        if not proportional or self._size(counted) == 1:
            return np.full(size, 1 / size)
        variables = {name: self._variables[name] for name in (*counted, *self._limited)}
        table = self._margins.table_of(
            variables.values(), f"weights='proportional' over {listing(list(variables))}"
        )
        codes = {
            name: _codes(self.axes[name], table.values[variable]) for name, variable in variables.items()
        }
        inside = np.logical_and.reduce([each >= 0 for each in codes.values()])
        if not inside.any():
            raise LmmError(f"No row has the values of {listing(self._limited)} in at=. Use weights='equal'.")
        weights = None if table.weights is None else table.weights[inside] / table.weights[inside].max()
        totals = np.bincount(
            self._position(counted, codes, len(inside))[inside], weights, self._size(counted)
        )
        shares = totals[self._position(counted, self._cells(names), size)]
        return np.asarray(shares / shares.sum())

    def _default_axis(self, variable: Variable, as_labels: bool) -> Axis:
        spread = self._margins.spreads[variable]
        if spread is not None and not (as_labels and spread.size):
            if spread.has_two_values and spread.size:
                return Axis(np.unique([spread.least, spread.most]), spread, is_discrete=True, is_counted=True)
            return Axis(np.array([spread.mean]), spread, is_discrete=False, is_counted=False)
        value = self._margins.values(variable)
        if isinstance(value, Categorical):
            levels = value.without_unused().sorted().levels
            predictor = self._spec.predictors.get(variable.name) if variable.kind == "expression" else None
            if predictor is not None and predictor.levels is not None:  # It has the fitted order.
                levels = levels[np.argsort(locate(levels, predictor.levels))]
            return Axis(levels, value, is_discrete=True, is_counted=True)
        assert spread is not None
        levels = np.unique(value.columns[0][np.isfinite(value.columns[0])])
        is_whole = (levels == np.round(levels)).all() and np.abs(levels).max(initial=0) < 2**53
        return Axis(
            levels.astype(np.int64) if is_whole else levels, spread, is_discrete=True, is_counted=True
        )


def _chosen_axis(name: str, axis: Axis, given: Any, as_labels: bool) -> Axis:
    values = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if (
        not values
        or not all(pd.api.types.is_scalar(value) for value in values)
        or len(set(values)) < len(values)
    ):
        raise LmmError(f"at[{name!r}] must be a value or a list of distinct values, not {show(given)}.")
    if as_labels or isinstance(axis.observed, Categorical):
        positions = locate(object_array(values), axis.values)
        if (positions < 0).any():
            raise LmmError(
                f"at[{name!r}] has {show(values[positions.argmin()])}, which is not among the fitted levels: "
                f"{listing(axis.values.tolist(), 10)}."
            )
        # As in emmeans, True and False in `at` count as the values of a covariate do.
        is_logical = isinstance(axis.observed, Categorical) and axis.observed.origin == "logical"
        return axis._replace(values=axis.values[positions], is_counted=as_labels or not is_logical)
    numbers = np.array(values)
    if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
        raise LmmError(f"{name!r} is numeric, so at[{name!r}] must be finite numbers, not {show(given)}.")
    is_discrete = axis.is_discrete and np.isin(numbers, axis.values).all().item()
    return Axis(numbers.astype(np.float64), axis.observed, is_discrete, is_counted=False)


def _codes(axis: Axis, value: Value) -> Any:
    """Each entry's position among the axis's values, or -1."""
    if isinstance(value, Categorical):
        return value.lookup(locate(value.levels, axis.values), -1)
    return pd.Index(axis.values.astype(np.float64)).get_indexer(value.columns[0])


def _block_means(X: Columns, columns: range, shares: Floats) -> Floats:
    """The weighted means of some columns over each run of len(shares) rows."""
    count = X.num_rows // len(shares)
    means = np.zeros((count, len(columns)))
    for position in X.dense.keys() & columns:
        cells = X.column(position).reshape(count, -1)
        mean = cells @ shares
        # Contrasts that sum to zero must do so exactly, or an estimable mean would look aliased.
        means[:, position - columns.start] = np.where(
            np.abs(mean) > 1e-14 * (np.abs(cells) @ shares), mean, 0.0
        )
    for part in X.sparse:
        if part.start in columns:
            rows = np.flatnonzero(part.codes >= 0)
            run, within = np.divmod(rows, len(shares))
            entries = shares[within] * (1.0 if part.values is None else part.values[rows])
            np.add.at(means, (run, part.start - columns.start + part.codes[rows]), entries)
    return means
