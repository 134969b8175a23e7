"""What is said of a fit whose residuals' covariance is singular, or on its way there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.types import Floats
from .._formula.residual_checks import in_arm
from .._formula.residual_labels import ResidualLabels
from .._model_data import ModelData
from .._wording import listing, show
from ..core import ResidualEstimate, Solution
from .residual_structure import arms_of, crossed, levels_of_own_scales, variances_of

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
    causes = []
    for name, levels, variances, remedy in _scales(labels, estimate):
        if not variances.all():
            causes.append(
                f"the residual variance is zero at {listing(levels[variances == 0].tolist())} of {name!r}, "
                f"where the random effects account for all variation. Merge such a level with another, "
                f"or {remedy}"
            )
    for number, arm in enumerate(arms_of(labels, estimate)):
        if (rank := arm.rank) < (size := len(arm.within)):
            rivals = "the random terms make up the rest. Leave them out, or use"
            advice = rivals if model.bound.terms else "no group has all visits. Use"
            causes.append(
                f"the residuals' covariance between the visits{in_arm(labels, number)} has rank {rank} of "
                f"{size}, and {advice} a simpler structure, such as ar1 or cs"
            )
    return f"Singular fit: {'; and '.join(causes)}. The estimate lies on the boundary, and is valid."


class _Scales(NamedTuple):
    """Levels that have a variance each."""

    name: str
    levels: pd.Index
    variances: Floats
    remedy: str  # what gives them one variance


def _scales(labels: ResidualLabels, estimate: ResidualEstimate) -> list[_Scales]:
    (own, by), formula, found = variances_of(labels, estimate), labels.formula, []
    if labels.has_own_scales:
        levels = crossed(levels_of_own_scales(labels))
        remedy = f"use {formula.structure}" if formula.is_heterogeneous else "leave by= out"
        found.append(_Scales(":".join(map(str, levels.names)), levels, own.ravel(), remedy))
    if labels.strata is not None:
        found.append(_Scales(labels.strata.name, labels.strata.index(), by, "leave by() out"))
    return found


def _is_at_limit(within: Floats) -> bool:
    sd = np.sqrt(np.diag(within))
    return not sd.all() or bool(np.linalg.eigvalsh(within / sd[:, None] / sd)[0] < _VANISHING)


def has_extreme_variances(model: ModelData, estimate: ResidualEstimate) -> bool:
    """Whether the rows' variances span many orders, or nothing else can be the cause."""
    if model.saved is not None:
        return model.saved.has_extreme_variances
    if not estimate.rows.structure or not model.has_rows:
        return not estimate.rows.structure
    sd = estimate.sd()
    return bool(sd.min() ** 2 < _VANISHING * sd.max() ** 2)


def describe_residual_limit(model: ModelData, solution: Solution) -> str:
    """The warning for a search that ended where the covariance of y itself becomes singular."""
    labels, estimate = model.bound.residual_labels, solution.residual
    assert labels is not None and estimate is not None
    structure, has_limit = (
        labels.formula.structure,
        any(_is_at_limit(arm.within) for arm in arms_of(labels, estimate)),
    )
    vanishing = [
        own for own in _scales(labels, estimate) if own.variances.min() < _VANISHING * own.variances.max()
    ]
    if vanishing and not has_limit:
        name, levels, variances, remedy = vanishing[0]
        cause = (
            f"the residual variance at {show(levels.tolist()[variances.argmin()])} of {name!r} went to zero"
        )
        advice = f"The model's effects fit those rows exactly. Merge that level with another, or {remedy}"
    elif labels.formula.functions and not has_limit and has_extreme_variances(model, estimate):
        cause = "a variance function took the variance of some rows to zero"
        advice = (
            "The model's effects fit the rows at one end of its covariate exactly. Leave that function out"
        )
    elif structure == "us":
        cause = "the residuals' covariance between the visits became singular"
        advice = (
            "Look for a visit at which the response is constant or follows from the others, as a baseline "
            "does. With few groups for the number of visits, use a simpler structure, such as ar1 or cs"
            + (", or leave out the random terms" if model.bound.terms else "")
        )
    elif structure:
        cause = f"a correlation of {labels.formula.name} went to the end of its range"
        rivals = "leave out the random terms that compete with it, or " if model.bound.terms else ""
        advice = (
            "Look for a response that is constant within its groups, or was centred in them. Otherwise "
            f"{rivals}use a simpler structure"
        )
    else:
        cause, advice = "the residual variance went to zero", "Use fewer effects, or leave by() out"
    cause += ", where the likelihood may have no maximum"
    return f"The fit did not converge (residual_limit): {cause}. {advice}."
