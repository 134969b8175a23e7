"""Predictions from a solution, on the fitted rows or on new ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._errors import AliasedColumnWarning, warn
from ._formula.frame import Rows
from ._formula.spec import NewRows
from ._formula.values import Mask
from ._problem import Problem
from ._wording import listing
from .core import Solution
from .core._columns import Columns, Floats
from .core._simulation import fixed_part

_ESTIMABLE = 1e-9


def predict_fitted(problem: Problem, solution: Solution, *, random: bool) -> Any:
    """The prediction for each row used."""
    bound = problem.bound
    mean = np.array(solution.fitted) if random else fixed_part(solution)
    if bound.offset is not None:
        mean += bound.offset
    return pd.Series(mean, index=bound.rows.labels(), copy=False)


def predict_new(
    problem: Problem, solution: Solution, data: Any, *, random: bool, allow_new_groups: bool
) -> Any:
    """The prediction for each row of a table: NaN where a value is missing or the mean is not estimable."""
    new = problem.bound.spec.on(data, random=random, allow_new_groups=allow_new_groups)
    mean = on_all_rows(new.rows, new_means(problem, solution, new))
    return pd.Series(mean, index=new.rows.all_labels(), copy=False)


def new_means(problem: Problem, solution: Solution, new: NewRows) -> Floats:
    """The prediction for each complete row: NaN, with a warning, where it is not estimable."""
    mean = fixed_part(solution, new.X)
    if new.offset is not None:
        mean += new.offset
    for name, codes in new.codes.items():
        for term in problem.bound.spec.groups[name].terms:
            mean += new.Z[term].times_by_level(solution.ranef[term], codes)

    if solution.rank < new.X.num_columns and (unknown := _not_estimable(problem, new.X)).any():
        mean[unknown] = np.nan
        warn(
            f"The prediction is NaN in {new.rows.where(unknown)}: it depends on the aliased "
            f"{listing(problem.aliased())}, as for a combination of levels that the fitted data lacks.",
            AliasedColumnWarning,
        )
    return mean


def on_all_rows(rows: Rows, values: Floats) -> Floats:
    """Values of the complete rows, with NaN for the others."""
    if rows.keep is None:
        return values
    spread = np.full(rows.total, np.nan)
    spread[rows.keep] = values
    return spread


def _not_estimable(problem: Problem, X: Columns) -> Mask:
    """The rows that are not orthogonal to the fitted matrix's null space, beyond its own rounding."""
    fitted = problem.bound.X
    fitted_size, size = _magnitudes(fitted), _magnitudes(X)
    outside = np.zeros(X.num_rows, bool)
    for direction in problem.design.null_space().T:
        reach = np.abs(direction)
        rounding = _ESTIMABLE * (size.times(reach) + fitted_size.times(reach).max())
        outside |= np.abs(X.times(direction)) > rounding + 10 * np.abs(fitted.times(direction)).max()
    return outside


def _magnitudes(X: Columns) -> Columns:
    dense = {position: None if values is None else np.abs(values) for position, values in X.dense.items()}
    sparse = tuple(
        part if part.values is None else replace(part, values=np.abs(part.values)) for part in X.sparse
    )
    return Columns(X.num_rows, X.num_columns, dense, sparse)
