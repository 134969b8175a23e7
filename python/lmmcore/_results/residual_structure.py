"""The estimated covariance of the residuals, labelled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.limits import MOST_LISTED_VISITS
from .._common.types import Floats
from .._formula.residual_checks import why_not_negative
from .._formula.residual_labels import ResidualLabels
from .._model_data import ModelData
from .._wording import printable, printable_lines
from ..core import ResidualEstimate, Solution


@dataclass(frozen=True, kw_only=True)
class ResidualStructure:
    """What `residual=` estimated, at weight 1. What does not apply to the structure is None.

    With `by=arm`, a number becomes a Series by arm, and a table or Series has the arm as the outer level of
    its rows: `cov.loc[arm]` is one arm's matrix.

    Attributes:
        formula: The option, as it was given.
        rho: For `ar1` and `sp_exp` the correlation at distance 1, and for `cs` the common correlation.
        range: For `sp_exp`, and for `ar1` on numbers, the distance at which the correlation is 1/e. A
            negative correlation has none.
        ar: For `arma`, the autoregressive coefficients by lag.
        ma: For `arma`, the moving-average coefficients by lag, with nlme's signs.
        correlation: The correlations between the visits. A time has visits if it has at most 200 values.
        cov: The covariances between the visits. They include a `by` or a variance function that goes with the
            visit. They are at the first level of any other `by`, and leave any other function out.
        sd: The standard deviation at each level of `by`, each arm, and each visit of a structure that ends in
            `h`. With `us` it is for `by` alone, at the first visit and arm.
        exponents: Those of `varPower` and `varExp`, by their text.
    """

    formula: str
    rho: float | pd.Series | None
    range: float | pd.Series | None = None
    ar: pd.Series | None = None
    ma: pd.Series | None = None
    correlation: pd.DataFrame | None
    cov: pd.DataFrame | None
    sd: pd.Series | None
    exponents: pd.Series | None = None

    def __repr__(self) -> str:
        parts = ", ".join(
            f"{name}={_shown(value)}" for name, value in vars(self).items() if value is not None
        )
        return printable_lines(f"ResidualStructure({parts})")


def _shown(value: object) -> str:
    """An old pandas prints the line breaks in the name of an axis."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return repr(value)
    table: pd.Series | pd.DataFrame = value
    for axis, labels in enumerate(table.axes):
        names = [printable(name) if isinstance(name, str) else name for name in labels.names]
        table = table.rename_axis(names, axis=axis)
    return repr(table)


class Variances(NamedTuple):
    """The two factors of s^2 where the variance functions are 1."""

    own: Floats  # of the correlation: arms x visits, with one row or column where it has no variance by them
    by: Floats  # for each level of `by`; one number without it


def variances_of(labels: ResidualLabels, estimate: ResidualEstimate) -> Variances:
    """From the core's strata, and its covariates that stand for levels."""
    if not labels.has_own_scales:
        return Variances(np.ones((1, 1)), estimate.stratum_variances)
    own = estimate.stratum_variances.reshape(1 if labels.arms is None else len(labels.arms), -1)
    return Variances(own, np.exp(2 * np.r_[0, estimate.exponents[len(labels.formula.functions) :]]))


def arms_of(labels: ResidualLabels, estimate: ResidualEstimate) -> list[ResidualEstimate]:
    """The estimate in each arm; one without `by=`."""
    return [estimate] if labels.arms is None else [estimate.in_arm(arm) for arm in range(len(labels.arms))]


def range_of(labels: ResidualLabels, estimate: ResidualEstimate) -> float | None:
    """That of a correlation on a continuous time or in space, unless it is negative."""
    return (
        None
        if estimate.range is None or labels.visits is not None or estimate.within[0, 1] < 0
        else estimate.range
    )


def describe_residual(model: ModelData, solution: Solution) -> ResidualStructure | None:
    """None without `residual=`."""
    labels, estimate = model.bound.residual_labels, solution.residual
    if labels is None or estimate is None or not labels.formula.text:
        return None
    formula, arms, variances = labels.formula, arms_of(labels, estimate), variances_of(labels, estimate)
    outer = [] if labels.arms is None else [labels.arms.index()]

    def by_arm(values: Sequence[float | None]) -> float | pd.Series | None:
        if all(value is None for value in values):
            return None
        return pd.Series(values, outer[0].copy(), float) if outer else values[0]

    def by_lag(values: Sequence[Floats]) -> pd.Series | None:
        lags = pd.RangeIndex(1, len(values[0]) + 1, name="lag")
        return pd.Series(np.concatenate(values), crossed([*outer, lags])) if len(lags) else None

    sd, levels = (
        None,
        levels_of_own_scales(labels) + ([] if labels.strata is None else [labels.strata.index()]),
    )
    if levels:
        products = estimate.within[0, 0] * np.outer(variances.own, variances.by).ravel()
        sd = pd.Series(solution.sigma * np.sqrt(products), crossed(levels))
    correlation = cov = None
    if labels.schedule is not None:
        visits = _visits(labels)
        pairs = [visit_covariance(labels, estimate, solution.sigma, arm) for arm in range(len(arms))]
        correlation, cov = (
            pd.DataFrame(np.vstack(matrices), crossed([*outer, visits]), visits.copy())
            for matrices in zip(*pairs, strict=True)
        )
    elif sd is not None and by_is_a_visit(model):
        correlation, cov = (
            pd.DataFrame(np.diag(values), sd.index.copy(), sd.index.copy())
            for values in (np.ones(len(sd)), sd**2)
        )
    names = [function.text for function in formula.functions]
    has_rho = formula.structure in ("ar1", "cs", "sp_exp")
    return ResidualStructure(
        formula=formula.text,
        rho=by_arm([float(arm.within[0, 1]) if has_rho else None for arm in arms]),
        range=by_arm([range_of(labels, arm) for arm in arms]),
        ar=by_lag([arm.ar for arm in arms]),
        ma=by_lag([arm.ma for arm in arms]),
        correlation=correlation,
        cov=cov,
        sd=sd,
        exponents=pd.Series(estimate.exponents[: len(names)], names, copy=True) if names else None,
    )


def visit_covariance(
    labels: ResidualLabels, estimate: ResidualEstimate, sigma: float, arm: int
) -> tuple[Floats, Floats]:
    """One arm's correlations and covariances between the visits of the schedule."""
    schedule, variances = labels.schedule, variances_of(labels, estimate)
    assert schedule is not None
    matrix, own = (
        estimate.in_arm(arm).between(schedule.times),
        variances.own[arm if len(variances.own) > 1 else 0],
    )
    of_by = 1.0 if schedule.strata is None else np.append(variances.by, np.nan)[schedule.strata]
    exponents = estimate.exponents[: schedule.covariates.shape[1]]
    scale, sd = (
        sigma * np.sqrt(own * of_by) * np.exp(schedule.covariates @ exponents),
        np.sqrt(np.diag(matrix)),
    )
    with np.errstate(invalid="ignore"):
        return matrix / sd[:, None] / sd, np.outer(scale, scale) * matrix


def _visits(labels: ResidualLabels) -> pd.Index:
    assert labels.schedule is not None
    return pd.Index(labels.schedule.labels.tolist(), name=labels.formula.places[0].name, tupleize_cols=False)


def levels_of_own_scales(labels: ResidualLabels) -> list[pd.Index]:
    """The arms and the visits, as far as `Variances.own` goes by them."""
    levels = [labels.arms.index()] if labels.arms is not None and labels.has_own_scales else []
    return levels + ([_visits(labels)] if labels.formula.is_heterogeneous else [])


def crossed(levels: Sequence[pd.Index]) -> pd.Index:
    """All combinations, with codes that ascend, which pandas needs for a partial key."""
    if len(levels) == 1:
        return levels[0].copy()
    parts = [
        each
        if isinstance(each, pd.MultiIndex)
        else pd.MultiIndex([each], [np.arange(len(each))], names=each.names)
        for each in levels
    ]
    places = np.indices([len(each) for each in parts]).reshape(len(parts), -1)
    return pd.MultiIndex(
        [level for part in parts for level in part.levels],
        [codes[own] for part, own in zip(parts, places, strict=True) for codes in part.codes],
        names=[name for part in parts for name in part.names],
    )


def by_is_a_visit(model: ModelData) -> bool:
    """Whether `by` stands alone, and no level of some grouping has two rows in one of its strata."""
    if model.saved is not None:
        return model.saved.by_is_a_visit
    residual, terms = model.design.residual, model.design.terms
    if residual is None or residual.structure or residual.strata is None:
        return False
    strata = residual.strata
    if strata.num_levels > MOST_LISTED_VISITS:
        return False
    roomy = [
        term.grouping
        for term in terms
        if term.entries.starts is None and term.num_levels * strata.num_levels >= model.design.nobs
    ]
    if not terms or not model.has_rows:
        return not terms or bool(roomy)
    cells = (grouping.codes.astype(np.int64) * strata.num_levels + strata.codes for grouping in roomy)
    return any(len(pd.unique(own)) == len(own) for own in cells)


def sign_remark(model: ModelData, solution: Solution) -> str | None:
    """The warning for an `ar1` correlation that ended at 0 because of the unit of time."""
    labels, residual = model.bound.residual_labels, model.bound.residual
    if labels is None or residual is None or residual.structure != "ar1":
        return None
    estimate = solution.residual
    # Over a short step, the correlation at distance 1 may be 0 only because it underflows.
    is_zero = estimate is not None and any(arm.range == 0 for arm in arms_of(labels, estimate))
    return why_not_negative(labels, residual) if is_zero else None


def scaled_residuals(model: ModelData, solution: Solution) -> Floats:
    """Each row's residual over the standard deviation of its error. Correlations are left in."""
    sd = residual_sd(solution)
    scaled: Floats = (solution.y - solution.fitted) / np.where(sd > 0, sd, np.inf)
    return scaled if model.bound.weights is None else scaled * np.sqrt(model.bound.weights)


def residual_quartiles(model: ModelData, solution: Solution) -> Floats | None:
    """Those of the scaled residuals, with the least and the greatest. None without the rows."""
    if not model.has_rows:
        return None if model.saved is None else model.saved.residual_quartiles
    # As np.quantile, which takes three times as long since it selects several places at once.
    values, quartiles, start = scaled_residuals(model, solution), [], 0
    for quarter in (1, 2, 3):
        place, share = divmod((len(values) - 1) * quarter, 4)
        values[start:].partition(place - start)
        above = values[place + 1 :].min() if share else values[place]
        quartiles.append(values[place] + (above - values[place]) * share / 4)
        start = place
    return np.array([values.min(), *quartiles, values.max()])


def residual_sd(solution: Solution) -> Floats | float:
    """At weight 1: a number, or one for each fitted row if `residual=` lets it vary."""
    estimate = solution.residual
    return solution.sigma if estimate is None else estimate.sd()
