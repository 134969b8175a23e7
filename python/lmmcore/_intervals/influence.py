"""How much each row pulls on its own fitted value, at the estimated covariances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._model_data import ModelData
from ..core import Solution

# A row with less than this left of 1 - leverage is fitted exactly, and its residual is rounding error.
_FITTED_EXACTLY = 1e-10


def influence(model: ModelData, solution: Solution) -> pd.DataFrame:
    """The hat matrix's diagonal h, t = sqrt(w) e / (sigma sqrt(1 - h)), and t^2 h / (rank (1 - h))."""
    model.require_rows("influence")
    model.require_plain("influence")
    weights = 1.0 if model.bound.weights is None else model.bound.weights
    leverage = solution.leverage()
    left = np.where(1 - leverage > _FITTED_EXACTLY, 1 - leverage, np.nan)
    studentized = (solution.y - solution.fitted) * np.sqrt(weights / left) / solution.sigma
    distance = studentized**2 * leverage / left / (solution.rank or np.nan)
    columns = {"leverage": leverage, "studentized": studentized, "cooks_distance": distance}
    return pd.DataFrame(columns, index=model.bound.rows.labels(), copy=False)
