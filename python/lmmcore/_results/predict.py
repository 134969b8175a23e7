"""Predictions from a solution, on the fitted rows or on new ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import AliasedColumnWarning, warn
from .._formula.spec import NewRows
from .._formula.variables.frame import Rows
from .._problem import Problem
from .._wording import listing
from ..core import Solution
from ..core._columns import Floats
from ..core._estimable import rows_not_estimable


def predict_fitted(problem: Problem, solution: Solution, *, random: bool) -> Any:
    """The prediction for each row used."""
    bound = problem.bound
    mean = np.array(solution.fitted) if random else solution._fixed_part()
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
    mean = solution._fixed_part(new.X)
    if new.offset is not None:
        mean += new.offset
    for name, codes in new.codes.items():
        for term in problem.bound.spec.groups[name].terms:
            mean += new.Z[term].times_by_level(solution.ranef[term], codes)

    if solution.rank < new.X.num_columns and (unknown := rows_not_estimable(solution._compiled, new.X)).any():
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
