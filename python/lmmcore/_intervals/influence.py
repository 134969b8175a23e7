"""How much each row pulls on its own fitted value, at the estimated covariances."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._problem import Problem
from ..core import Solution
from ..core._row_variances import fitted_target, row_variances

# A row with less than this left of 1 - leverage is fitted exactly, and its residual is rounding error.
_FITTED_EXACTLY = 1e-10


def influence(problem: Problem, solution: Solution) -> Any:
    """The hat matrix's diagonal h, t = sqrt(w) e / (sigma sqrt(1 - h)), and t^2 h / (rank (1 - h))."""
    problem.require_rows("influence")
    problem.require_plain("influence")
    weights = 1.0 if problem.bound.weights is None else problem.bound.weights
    leverage = np.minimum(weights * row_variances(solution, fitted_target(solution)), 1.0)
    left = np.where(1 - leverage > _FITTED_EXACTLY, 1 - leverage, np.nan)
    studentized = (solution._y - solution.fitted) * np.sqrt(weights / left) / solution.sigma
    distance = studentized**2 * leverage / left / (solution.rank or np.nan)
    columns = {"leverage": leverage, "studentized": studentized, "cooks_distance": distance}
    return pd.DataFrame(columns, index=problem.bound.rows.labels(), copy=False)
