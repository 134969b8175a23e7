"""Shares of the variance: R squared and intraclass correlations (Nakagawa and Schielzeth; Johnson)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import LmmError
from .._model_data import ModelData, VarianceParts, effective_coef
from .._results.residual_structure import residual_sd
from ..core import Solution


def r_squared(model: ModelData, solution: Solution) -> pd.Series:
    """`Fit.r_squared`."""
    fixed, by_grouping, residual = variance_parts(model, solution)
    random = sum(by_grouping.values())
    total = fixed + random + residual
    return pd.Series({"marginal": fixed / total, "conditional": (fixed + random) / total})


def icc(model: ModelData, solution: Solution) -> pd.Series:
    """`Fit.icc`."""
    parts = variance_parts(model, solution)
    variances = pd.Series(parts.random, dtype=np.float64)
    return variances / (variances.sum() + parts.residual)


def variance_parts(model: ModelData, solution: Solution) -> VarianceParts:
    """Or an LmmError, for a fit from chunks."""
    if model.saved is not None and model.saved.variances is not None:
        return model.saved.variances
    random = _random_variances(model, solution)
    fixed = float(np.var(model.design.X.times(effective_coef(solution)), ddof=min(1, solution.nobs - 1)))
    return VarianceParts(fixed, random, _residual_variance(model, solution))


def _random_variances(model: ModelData, solution: Solution) -> dict[str, float]:
    """By grouping, the mean over the rows of z' cov z."""
    model.require_rows("A share of the variance")
    variances = dict.fromkeys(model.bound.spec.groups, 0.0)
    for term, root in zip(model.bound.terms, solution.relative_roots, strict=True):
        if term.known is not None and term.known.is_precision and term.entries.starts is not None:
            raise LmmError(
                f"A share of the variance needs the relationships between the members of {term.name}, which "
                "a pedigree or a Precision does not form. Give known= the matrix itself, as from kinship()."
            )
        variances[term.name] += float(np.mean(term.row_variances(root=solution.sigma * root)))
    return variances


def _residual_variance(model: ModelData, solution: Solution) -> float:
    weights = model.bound.weights
    return float(np.mean(residual_sd(solution) ** 2 / (1.0 if weights is None else weights)))
