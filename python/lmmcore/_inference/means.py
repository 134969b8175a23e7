"""Estimated marginal means and their pairwise differences, as in emmeans."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import AliasedColumnWarning, LmmError, warn
from .._formula.grid import Grid
from .._options import read_level
from .._problem import Problem
from .._wording import count, listing, printable_lines, show
from ..core import Solution
from ..core._columns import Floats
from ..core._distributions import t_quantile
from ..core._estimable import is_estimable, is_estimable_difference
from ..core._inputs import choice
from ..core._range import studentized_range
from .degrees import each_difference
from .tables import Tester, t_table

_MAX_PAIRS = 1_000_000
_MAX_ROBUST_ENTRIES = 2**26


class MarginalMeans:
    """The result of `Fit.marginal_means`. Print it for its table."""

    def __init__(
        self, problem: Problem, solution: Solution, by: Any, at: Any, weights: str, df: str, cov: str
    ) -> None:
        self._problem, self._tester = problem, Tester(problem, solution, df, cov)
        proportional = choice(weights, "weights", ("equal", "proportional")) == "proportional"
        if not isinstance(at, Mapping | None):
            raise LmmError(f"at must be a dict such as {{'x': [0, 10]}}, not {show(at)}.")
        self._grid = grid = Grid(problem.bound, at or {})
        self._by = self._columns(by, "by")
        self._L = grid.averages(self._by, proportional=proportional)
        self._coef = solution._effective_coef

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each combination of `by`, with the columns of `Fit.coef_table`. The test is against 0."""
        level, offset = read_level(level), self._problem.bound.offset
        index = self._index(self._by)
        known = is_estimable(self._tester.solution._compiled, self._L)
        self._warn_of_unknown(known, index)
        estimate, se, df = np.full((3, len(known)), np.nan)
        estimate[known] = self._L[known] @ self._coef + (0.0 if offset is None else offset.mean())
        se[known], df[known] = self._tester.each_contrast(self._L[known])
        return t_table(estimate, se, df, level, index)

    def pairwise(self, *, adjust: str = "tukey", within: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The difference of each pair of means, with p-values and intervals adjusted for their number.

        Args:
            adjust: `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`. Holm's method has no intervals of its
                own, so it shows Bonferroni's.
            within: One or more of the columns in `by`. Means are compared only within each of their
                combinations, and each is a family of its own.
            level: The confidence that all intervals of a family hold together.
        """
        adjust, level = choice(adjust, "adjust", ("tukey", "holm", "bonferroni", "none")), read_level(level)
        outer = self._columns(() if within is None else within, "within")
        if strangers := [name for name in outer if name not in self._by]:
            raise LmmError(f"within names {listing(strangers)}. Put it in by too: by is {self._by}.")
        inner = [name for name in self._by if name not in outer]
        labels = [" ".join(map(str, row)) for row in self._index(inner).to_frame().astype(object).to_numpy()]
        num_families = len(self._L) // len(labels)
        if not 0 < (num_pairs := num_families * len(labels) * (len(labels) - 1) // 2) <= _MAX_PAIRS:
            raise LmmError(
                f"There are {num_pairs:,} pairs of means; there must be 1 to {_MAX_PAIRS:,}. Choose "
                "other columns in by or within, or other values in at."
            )
        shape = [len(self._grid.axes[name].values) for name in self._by]
        order = [self._by.index(name) for name in outer + inner]
        families = np.arange(len(self._L)).reshape(shape).transpose(order).reshape(num_families, -1)
        left, right = np.triu_indices(len(labels), 1)
        first, second = families[:, left].ravel(), families[:, right].ravel()

        index = pd.Index(
            [f"{labels[i]} - {labels[j]}" for i, j in zip(left, right, strict=True)], name="contrast"
        )
        if outer:
            index = pd.MultiIndex.from_product([*self._levels(outer), index], names=[*outer, "contrast"])
        known = is_estimable_difference(self._tester.solution._compiled, self._L, first, second)
        self._warn_of_unknown(known, index)
        estimate, se, df = np.full((3, num_pairs), np.nan)
        means = (self._L - self._L[0]) @ self._coef
        estimate[known] = (means[first] - means[second])[known]
        se[known], df[known] = self._differences(first[known], second[known])
        table = t_table(estimate, se, df, level, index)
        if adjust != "none":
            by_family = (table[name].to_numpy().reshape(num_families, -1) for name in ("t", "df", "p"))
            found = [
                _adjusted(adjust, len(labels), 1 - level, *family) for family in zip(*by_family, strict=True)
            ]
            p, quantile = np.concatenate(found, axis=1)
            table = table.assign(p=p, lower=estimate - quantile * se, upper=estimate + quantile * se)
        return table

    def __repr__(self) -> str:
        return printable_lines(repr(self.table()))

    def _differences(self, first: Any, second: Any) -> tuple[Floats, Floats]:
        tester, L = self._tester, self._L
        if tester.sandwich is None:
            return each_difference(tester.solution, L, first, second, tester.df)
        if len(first) * L.shape[1] > _MAX_ROBUST_ENTRIES:
            raise LmmError(
                f"{len(first):,} pairs are too many for a robust covariance. Choose fewer with at=."
            )
        return tester.sandwich.each_contrast(L[first] - L[second])

    def _columns(self, names: Any, option: str) -> list[str]:
        listed = [names] if isinstance(names, str) or not np.iterable(names) else names
        columns = [self._grid.column(name, option) for name in listed]
        if len(set(columns)) < len(columns):
            raise LmmError(f"{option} names a column twice: {listing(columns)}. Name each once.")
        return columns

    def _levels(self, names: list[str]) -> list[Any]:
        return [
            pd.Index(self._grid.axes[name].values.copy(), name=name, tupleize_cols=False).infer_objects()
            for name in names
        ]

    def _index(self, names: list[str]) -> Any:
        levels = self._levels(names) or [pd.Index(["overall"])]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)

    def _warn_of_unknown(self, known: Any, index: Any) -> None:
        if not known.all():
            warn(
                f"Not estimable, and so NaN, in {count(int((~known).sum()), 'row')}: "
                f"{listing(index[~known].tolist())}. They depend on the aliased "
                f"{listing(self._problem.aliased())}, as an average over an empty cell does. "
                "Leave such levels out with at=, or simplify the model.",
                AliasedColumnWarning,
            )


def _adjusted(
    adjust: str, num_means: int, tail: float, t: Floats, df: Floats, p: Floats
) -> tuple[Floats, Floats]:
    """One family's p-values, and the multiples of the standard error that its intervals reach."""
    size = max(1, int(np.sum(~np.isnan(p))))
    if adjust == "tukey" and num_means > 2:
        distribution = studentized_range(num_means)
        return distribution.tail(np.sqrt(2) * np.abs(t), df), distribution.quantile(tail, df) / np.sqrt(2)
    adjusted = size * p
    if adjust == "holm":
        order = np.argsort(p)[:size]
        adjusted[order] = np.maximum.accumulate(p[order] * np.arange(size, 0, -1))
    return np.minimum(adjusted, 1.0), t_quantile(tail / (2 * size), df)
