"""What is said of a fit whose residuals' covariance is singular, or on its way there."""

from __future__ import annotations

import numpy as np

from .._model_data import ModelData
from .._wording import listing, show
from ..core import Solution

# A search that runs away leaves a variance, or an eigenvalue of the correlations, below this share.
_VANISHING = 1e-4


def describe_zero_residual(model: ModelData, solution: Solution) -> str | None:
    """The warning for an estimate at which the random effects make up for a singular residual covariance."""
    if solution.diagnostics.residual_is_zero:
        return (
            "Singular fit: the residual variance is zero, and is given as 1e-10 of the largest variance. The "
            "random effects account for all variation. The estimates and tests are those of the model "
            "without a residual."
        )
    labels, estimate = model.bound.residual_labels, solution.residual
    if not solution.diagnostics.residual_is_singular or labels is None or estimate is None:
        return None
    causes, variances = [], estimate.stratum_variances
    if labels.strata is not None and not variances.all():
        levels = labels.strata.index()[variances == 0].tolist()
        causes.append(
            f"the residual variance is zero at {listing(levels)} of {labels.strata.name!r}, where the random "
            "effects account for all variation. Merge such a level with another, or leave by() out"
        )
    if labels.formula.structure == "us" and labels.visits is not None:
        rank, size = estimate.rank, len(labels.visits)
        if rank < size:
            rivals = "the random terms make up the rest. Leave them out, or use"
            advice = rivals if model.bound.terms else "no group has all visits. Use"
            causes.append(
                f"the residuals' covariance between the visits has rank {rank} of {size}, and {advice} a "
                "simpler structure, such as ar1 or cs"
            )
    return f"Singular fit: {'; and '.join(causes)}. The estimate lies on the boundary, and is valid."


def describe_residual_limit(model: ModelData, solution: Solution) -> str:
    """The warning for a search that ended where the covariance of y itself becomes singular."""
    labels, estimate = model.bound.residual_labels, solution.residual
    assert labels is not None and estimate is not None
    within, variances = estimate.within, estimate.stratum_variances
    sd = np.sqrt(np.diag(within))
    has_limit = not sd.all() or np.linalg.eigvalsh(within / sd[:, None] / sd)[0] < _VANISHING
    structure = labels.formula.structure
    if labels.strata is not None and not has_limit and variances.min() < _VANISHING * variances.max():
        cause = f"the residual variance at {show(labels.strata.index().tolist()[variances.argmin()])} of "
        cause += f"{labels.strata.name!r} went to zero"
        advice = (
            "The model's effects fit those rows exactly. Merge that level with another, or leave by() out"
        )
    elif structure == "us":
        cause = "the residuals' covariance between the visits became singular"
        advice = (
            "Look for a visit at which the response is constant or follows from the others, as a baseline "
            "does. With few groups for the number of visits, use a simpler structure, such as ar1 or cs"
            + (", or leave out the random terms" if model.bound.terms else "")
        )
    elif structure:
        cause = f"a correlation of {structure} went to the end of its range"
        rivals = "leave out the random terms that compete with it, or " if model.bound.terms else ""
        advice = (
            "Look for a response that is constant within its groups, or was centred in them. Otherwise "
            f"{rivals}use a simpler structure"
        )
    else:
        cause, advice = "the residual variance went to zero", "Use fewer effects, or leave by() out"
    cause += ", where the likelihood may have no maximum"
    return f"The fit did not converge (residual_limit): {cause}. {advice}."
