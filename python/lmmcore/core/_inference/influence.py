"""How well the other rows predict each row, at the estimated covariances."""

from __future__ import annotations

import numpy as np

from ..._common.types import Floats
from .. import _native
from .._solution_data import SolutionData
from .row_variances import fitted_target
from .whitening import root_weights

# A row with less than this left of 1 - leverage is fitted exactly, and its residual is rounding error.
_FITTED_EXACTLY = 1e-10


def influence(solution: SolutionData) -> tuple[Floats, Floats]:
    """With the residuals' covariance R, 1 - P_ii / (R^-1)_ii and (P y)_i / sqrt(P_ii)."""
    compiled = solution.compiled
    compiled.require_rows()
    weights = root_weights(solution) ** 2
    if compiled.residual is None and compiled.model.engine != _native.EngineKind.marginal:
        leverage = np.minimum(weights * solution.row_variances(fitted_target(solution)), 1.0)
        precisions, projected = weights * (1 - leverage), weights * (solution.y - solution.fitted)
    else:
        call, projected = compiled.call(None, "ml"), solution.y - solution.fixed_part()
        with compiled.blas_limit(compiled.threads):
            precisions, of_residuals = _native.row_precisions(compiled.model, call, solution.point)
            compiled.model.project(call, solution.point, projected[None])
        leverage = np.clip(1 - precisions / (weights * of_residuals), 0.0, 1.0)
    precisions = np.where(1 - leverage > _FITTED_EXACTLY, precisions, np.nan)
    return leverage, projected / (solution.sigma * np.sqrt(precisions))
