"""The estimated covariance of the residuals, labelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._common.types import Floats
from .._formula.residual import why_not_negative
from .._model_data import ModelData
from .._wording import printable_lines
from ..core import Solution


@dataclass(frozen=True, kw_only=True)
class ResidualStructure:
    """What `residual=` estimated, at weight 1. What does not apply to the structure is None.

    Attributes:
        formula: The option, as it was given.
        rho: For `ar1` the correlation at distance 1, and for `cs` the common correlation.
        correlation: For `toep` and `us`, the correlations between the visits.
        cov: For `toep` and `us`, the covariances between the visits. They include a `by` that goes with the
            visit, and are at the first level of any other.
        sd: For `by`, the standard deviation at each level; with `us`, at its first visit.
    """

    formula: str
    rho: float | None
    correlation: pd.DataFrame | None
    cov: pd.DataFrame | None
    sd: pd.Series | None

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return printable_lines(f"ResidualStructure({parts})")


def describe_residual(model: ModelData, solution: Solution) -> ResidualStructure | None:
    """None for independent residuals of one variance."""
    labels, estimate = model.bound.residual_labels, solution.residual
    if labels is None or estimate is None:
        return None
    matrix, scales = estimate.within, np.sqrt(estimate.stratum_variances)
    formula, correlation, cov = labels.formula, None, None
    if formula.structure in ("toep", "us"):
        assert labels.visits is not None and formula.time is not None
        visits, sd = pd.Index(labels.visits.tolist(), name=formula.time.name), np.sqrt(np.diag(matrix))
        strata = labels.strata_of_visits
        scale = solution.sigma * (
            np.ones(len(visits)) if strata is None else np.append(scales, np.nan)[strata]
        )
        cov = pd.DataFrame(np.outer(scale, scale) * matrix, index=visits, columns=visits)
        with np.errstate(invalid="ignore"):
            correlation = pd.DataFrame(matrix / sd[:, None] / sd, index=visits, columns=visits)
    return ResidualStructure(
        formula=formula.text,
        rho=float(matrix[0, 1]) if formula.structure in ("ar1", "cs") else None,
        correlation=correlation,
        cov=cov,
        sd=None
        if labels.strata is None
        else pd.Series(solution.sigma * np.sqrt(matrix[0, 0]) * scales, index=labels.strata.index()),
    )


def sign_remark(model: ModelData, solution: Solution) -> str | None:
    """The warning for an `ar1` correlation that ended at 0 because of the unit of time."""
    labels, residual = model.bound.residual_labels, model.bound.residual
    if labels is None or residual is None or residual.structure != "ar1":
        return None
    # Over a short step, the correlation at distance 1 may be 0 only because it underflows.
    is_zero = solution.residual is not None and solution.residual.autocorrelation(residual.spacing()[0]) == 0
    return why_not_negative(labels, residual) if is_zero else None


def scaled_residuals(model: ModelData, solution: Solution) -> Floats:
    """Each row's residual over the standard deviation of its error. Correlations are left in."""
    sd = residual_sd(solution)
    scaled: Floats = (solution.y - solution.fitted) / np.where(sd > 0, sd, np.inf)
    return scaled if model.bound.weights is None else scaled * np.sqrt(model.bound.weights)


def residual_sd(solution: Solution) -> Floats | float:
    """At weight 1: a number, or one for each fitted row if `residual=` lets it vary."""
    estimate = solution.residual
    return solution.sigma if estimate is None else estimate.sd()
