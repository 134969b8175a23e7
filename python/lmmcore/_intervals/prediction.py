"""Confidence and prediction intervals for rows, from the joint uncertainty of fixed and random effects."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmmError
from .._formula.residual import place_new_rows
from .._options import tail_of
from .._problem import Problem
from .._results.predict import new_means, on_all_rows, predict_fitted
from ..core import Solution
from ..core._columns import Codes, Columns, Floats
from ..core._distributions import t_quantile
from ..core._inputs import choice, positive_number
from ..core._residual_parts import fitted_places, row_residual_slopes, row_residuals
from ..core._row_variances import Target, fitted_target, row_degrees, row_variances


def predict_interval(
    problem: Problem,
    solution: Solution,
    data: Any,
    random: bool,
    allow_new_groups: bool,
    interval: str,
    level: float,
    df: str,
    weights: Any,
) -> Any:
    """A table of `estimate, se, df, lower, upper`, for the rows of `data` or else those used in the fit."""
    is_observed = choice(interval, "interval", ("confidence", "prediction")) == "prediction"
    tail, df = tail_of(level), choice(df, "df", ("satterthwaite", "residual", "normal"))
    _check_weights(problem, data, is_observed, weights)
    bound = problem.bound
    if data is None or bound.residual is not None:
        problem.require_rows("An interval from predict")
    if is_observed and random and bound.terms and bound.residual is not None and bound.residual.structure:
        raise LmmError(
            "With a correlation in residual=, a new observation of a fitted group is correlated with that "
            "group's residuals, which the prediction does not use. Give random=False for one of a new group, "
            "or use interval='confidence'."
        )
    if data is None:
        mean = predict_fitted(problem, solution, random=random).to_numpy()
        X, terms, _ = fitted_target(solution)
        weights = bound.weights
    else:
        is_number = isinstance(weights, numbers.Real)
        new = bound.spec.on(
            data,
            random=random,
            allow_new_groups=allow_new_groups,
            with_slopes=is_observed,
            weights=None if is_number else weights,
        )
        mean, X = new_means(problem, solution, new), new.X
        codes = [new.codes.get(term.name, _no_levels(X)) for term in bound.terms]
        terms = list(zip(codes, new.Z, strict=False))
        weights = positive_number(weights, "weights") if is_number else new.weights
    if not random:
        terms = [(_no_levels(X), Z) for _, Z in terms if is_observed]

    target = Target(X, terms, with_new_effects=is_observed)
    variances = row_variances(solution, target)
    residual = (1.0 if weights is None else 1 / weights) if is_observed else 0.0
    residual_slope: Callable[[Floats], Floats] | None = None
    if is_observed and bound.residual is not None and bound.residual_labels is not None:
        places = fitted_places(bound.residual)
        if data is not None:
            places = place_new_rows(bound.residual_labels, bound.spec.learned, data, new.rows.keep)
        own, slope = row_residuals(solution, places), row_residual_slopes(solution, places)
        unweighting, residual = residual, residual * own

        def residual_slope(change: Floats) -> Floats:
            return unweighting * slope(change)

    if df == "satterthwaite":
        degrees = row_degrees(solution, target, variances, residual, residual_slope)
    else:
        degrees = np.full(len(mean), np.inf if df == "normal" else float(solution.nobs - solution.rank))
    se = solution.sigma * np.sqrt(variances + residual)
    se[np.isnan(mean)] = degrees[np.isnan(mean)] = np.nan
    reach = se * t_quantile(tail, degrees)
    columns = {"estimate": mean, "se": se, "df": degrees, "lower": mean - reach, "upper": mean + reach}
    if data is None:
        return pd.DataFrame(columns, index=bound.rows.labels())
    columns = {name: on_all_rows(new.rows, values) for name, values in columns.items()}
    return pd.DataFrame(columns, index=new.rows.all_labels(), copy=False)


def _no_levels(X: Columns) -> Codes:
    return np.full(X.num_rows, -1, np.int32)


def _check_weights(problem: Problem, data: Any, is_observed: bool, weights: Any) -> None:
    if weights is not None and (data is None or not is_observed):
        raise LmmError("weights are for interval='prediction' on new rows. The fitted rows keep their own.")
    compression = problem.design._compiled.compression
    is_weighted = problem.bound.weights is not None if compression is None else compression.had_weights
    if weights is None and data is not None and is_observed and is_weighted:
        raise LmmError(
            "The fit is weighted, so a new observation's variance depends on its weight. Give weights=, as "
            "a column's name, an array or one number."
        )
