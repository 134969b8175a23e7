"""The fixed columns averaged over a reference grid. Each term is averaged over its own columns alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmmError
from .._labels import Labels, locate, object_array
from .._wording import did_you_mean, listing, show
from ..core._columns import Columns, Floats
from .bound import Bound
from .factor_functions import ON_LABELS
from .spec import Spec
from .syntax import Node, names_in
from .terms import variables_of
from .values import Factor, Value

_MAX_CELLS = 1_000_000


class Axis(NamedTuple):
    """A column of the data, and the values that it takes in the grid."""

    values: Labels
    observed: Value  # on the rows used
    is_discrete: bool  # whether each row has one of the values


class Grid:
    """Factors take their levels and covariates their mean, unless `at` gives values.

    As in emmeans, a numeric column counts as a factor if the formula makes it one or it has two values.
    """

    def __init__(self, bound: Bound, at: Mapping[str, Any]) -> None:
        self._spec = spec = bound.spec
        self._inputs = bound.inputs
        nodes = [spec.formula.nodes[key] for key in variables_of(spec.formula.fixed)]
        self._aliases = {node.label: read[0] for node in nodes if len(read := self._columns_of([node])) == 1}
        as_labels = {
            argument.value
            for node in nodes
            for part in node.walk()
            if part.kind == "call" and part.value in ON_LABELS
            for argument in part.args
            if argument.kind == "name"
        }
        chosen = {self.column(name, "at"): values for name, values in at.items()}
        self.axes: dict[str, Axis] = {}
        for name, value in bound.inputs.items():
            axis = _default_axis(value, name in as_labels)
            self.axes[name] = (
                _chosen_axis(name, axis, chosen[name], name in as_labels) if name in chosen else axis
            )

    def column(self, name: Any, option: str) -> str:
        """The column of the data that a name such as `x` or `factor(x)` stands for."""
        if isinstance(name, str) and (name in self._inputs or name in self._aliases):
            return name if name in self._inputs else self._aliases[name]
        raise LmmError(
            f"{option} names {show(name)}, which is not a column of the fixed effects."
            f"{did_you_mean(str(name), self._inputs)} They use {listing(list(self._inputs), 10) or 'none'}."
        )

    def averages(self, by: Sequence[str], *, proportional: bool) -> Floats:
        """A row of X for each combination of `by`, the last varying fastest, averaged over the other axes."""
        formula = replace(self._spec.formula, offsets=())
        spec = replace(self._spec, formula=formula, offset_column=None, offset_is_array=False)
        cells = self._cells(by)
        L = np.empty((self._size(by), len(spec.fixed.names)))
        for term in spec.fixed.terms:
            own = self._columns_of([formula.nodes[key] for key in term.variables])
            shown, hidden = [name for name in own if name in by], [name for name in own if name not in by]
            X = self._matrix(spec, shown + hidden)
            shares = (
                self._shares(hidden) if proportional else np.full(self._size(hidden), 1 / self._size(hidden))
            )
            means = _block_means(X, term.columns, shares)
            L[:, term.columns] = means[self._position(shown, cells, len(L))]
        return L

    def _columns_of(self, nodes: Sequence[Node]) -> list[str]:
        return [name for name in names_in(nodes) if name in self._inputs]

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

    def _matrix(self, spec: Spec, names: Sequence[str]) -> Columns:
        """X on every combination of some axes. The others stay at their first value."""
        cells, first = self._cells(names), np.zeros(self._size(names), np.intp)
        if not self.axes:
            return Columns(1, len(spec.fixed.names), {0: None})
        table = {}
        for name, (values, observed, _) in self.axes.items():
            column = values[cells.get(name, first)]
            is_declared = isinstance(observed, Factor) and observed.origin == "declared"
            table[name] = pd.Categorical(column, categories=values) if is_declared else column
        try:
            new = spec.on(table, random=False)
        except LmmError as error:
            raise LmmError(f"The model cannot be evaluated on the reference grid; see at=. {error}") from None
        if new.rows.keep is not None:
            raise LmmError("A term of the model is missing on the reference grid. Give other values in at=.")
        return new.X

    def _shares(self, names: Sequence[str]) -> Floats:
        """How often each combination occurs. The chosen values of a covariate count equally."""
        counted = [name for name in names if self.axes[name].is_discrete]
        size = self._size(names)
        if not counted:
            return np.full(size, 1 / size)
        codes = {name: _codes(self.axes[name]) for name in counted}
        inside = np.logical_and.reduce([each >= 0 for each in codes.values()])
        if not inside.any():
            raise LmmError(f"No row has the values of {listing(counted)} in at=. Use weights='equal'.")
        counts = np.bincount(
            self._position(counted, codes, len(inside))[inside], minlength=self._size(counted)
        )
        shares = counts[self._position(counted, self._cells(names), size)]
        return np.asarray(shares / shares.sum())


def _default_axis(value: Value, as_labels: bool) -> Axis:
    if isinstance(value, Factor):
        return Axis(value.without_unused().sorted().levels, value, True)
    column = value.columns[0]
    column = column if value.finite else column[np.isfinite(column)]
    if not len(column):
        return Axis(np.array([np.nan]), value, False)
    if as_labels:
        levels = np.unique(column)
        is_whole = (levels == np.round(levels)).all() and np.abs(levels).max() < 2**53
        return Axis(levels.astype(np.int64) if is_whole else levels, value, True)
    ends = np.unique([column.min(), column.max()])
    if ((column == ends[0]) | (column == ends[-1])).all():
        return Axis(ends, value, True)
    return Axis(np.array([column.mean()]), value, False)


def _chosen_axis(name: str, axis: Axis, given: Any, as_labels: bool) -> Axis:
    values = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if (
        not values
        or not all(pd.api.types.is_scalar(value) for value in values)
        or len(set(values)) < len(values)
    ):
        raise LmmError(f"at[{name!r}] must be a value or a list of distinct values, not {show(given)}.")
    if as_labels or isinstance(axis.observed, Factor):
        positions = locate(object_array(values), axis.values)
        if (positions < 0).any():
            raise LmmError(
                f"at[{name!r}] has {show(values[positions.argmin()])}, which is not among the fitted levels: "
                f"{listing(axis.values.tolist(), 10)}."
            )
        return axis._replace(values=axis.values[positions])
    numbers = np.array(values)
    if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
        raise LmmError(f"{name!r} is numeric, so at[{name!r}] must be finite numbers, not {show(given)}.")
    return Axis(
        numbers.astype(np.float64),
        axis.observed,
        axis.is_discrete and np.isin(numbers, axis.values).all().item(),
    )


def _codes(axis: Axis) -> Any:
    """Each row's position among the axis's values, or -1."""
    if isinstance(axis.observed, Factor):
        return axis.observed.lookup(locate(axis.observed.levels, axis.values), -1)
    return pd.Index(axis.values.astype(np.float64)).get_indexer(axis.observed.columns[0])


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
