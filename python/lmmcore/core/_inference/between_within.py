"""Schluchter and Elashoff's degrees of freedom, which count subjects and rows, by mmrm's rules."""

from __future__ import annotations

import numpy as np

from ..._common.types import Floats, Mask
from ..._errors import LmmError
from .._compiled import Compiled, SubjectCounts
from .._input.columns import Columns
from .._input.grouping import Grouping
from .._solution_data import SolutionData
from .clusters import named_groupings

# A coefficient with less than this share of a contrast's largest part is there by rounding.
_NO_PART = 1e-8
# A column that changes by less than this share of its size is constant.
_NO_CHANGE = 1e-13


class BetweenWithin:
    """A column is between subjects if it is constant within each. The intercept is tested as within."""

    def __init__(self, solution: SolutionData) -> None:
        self._between, self._within, is_within = count_subjects(solution.compiled)
        self._by_column = np.where(is_within, self._within, self._between).astype(np.float64)
        self._se = np.nan_to_num(solution.se)

    def each(self, L: Floats) -> Floats:
        """For each contrast along the last axis, the least df of its coefficients; inf if it has none."""
        parts = np.abs(L) * self._se
        is_involved = parts > _NO_PART * parts.max(axis=-1, keepdims=True)
        degrees: Floats = np.where(is_involved, self._by_column, np.inf).min(axis=-1)
        if (degrees < 1).any():
            raise LmmError(
                f"The fixed effects leave {self._between} degrees of freedom between subjects and "
                f"{self._within} within, so df='between-within' has no test. Use df='satterthwaite'."
            )
        return degrees

    def pairs(self, families: Floats) -> Floats:
        """`each` for the differences of the rows within each matrix, in the order of `triu_indices`."""
        later = [self.each(families[:, i + 1 :] - families[:, [i]]) for i in range(families.shape[1] - 1)]
        return np.hstack(later).ravel()


def count_subjects(compiled: Compiled) -> SubjectCounts:
    """Or an LmmError, if the model does not have one grouping of subjects."""
    if compiled.subject_counts is not None:
        return compiled.subject_counts
    subjects, is_kept = _subjects(compiled), ~compiled.aliased()
    is_within = _changes_within(compiled.X, subjects)
    is_intercept = ~_changes_within(compiled.X, Grouping(np.zeros_like(subjects.codes), 1))
    between = subjects.num_levels - int((is_kept & ~is_within).sum())
    within = compiled.nobs - subjects.num_levels - int((is_kept & is_within).sum())
    return SubjectCounts(between, within, is_within | is_intercept)


def _subjects(compiled: Compiled) -> Grouping:
    compiled.require_independent_levels("df='between-within'")
    groupings = named_groupings(compiled)
    if not groupings:
        raise LmmError(
            "df='between-within' counts subjects, and the model has no grouping. Use df='residual'."
        )
    name, subjects = groupings[0]
    for other, grouping in groupings:
        if grouping.num_levels != subjects.num_levels or not grouping.is_nested_in(subjects):
            raise LmmError(
                f"df='between-within' needs one grouping of subjects, but {name} and {other} differ. Use "
                "df='satterthwaite' or 'kenward-roger'."
            )
    return subjects


def _changes_within(X: Columns, groups: Grouping) -> Mask:
    """For each column, whether it has two values in some group."""
    one_row = np.empty(groups.num_levels, np.intp)
    one_row[groups.codes] = np.arange(X.num_rows)
    partner = one_row[groups.codes]
    changes = np.zeros(X.num_columns, bool)
    for position, values in X.dense.items():
        if values is not None:
            changes[position] = np.abs(values - values[partner]).max() > _NO_CHANGE * np.abs(values).max()
    for part in X.sparse:
        values = np.ones(X.num_rows) if part.values is None else part.values
        codes = np.where(values == 0, -1, part.codes)
        differs = (codes != codes[partner]) | (np.abs(values - values[partner]) > _NO_CHANGE * np.abs(values))
        changed = np.concatenate([codes[differs], codes[partner[differs]]])
        changes[part.start + changed[changed >= 0]] = True
    return changes
