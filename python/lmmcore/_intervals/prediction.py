"""Confidence and prediction intervals for rows, from the joint uncertainty of fixed and random effects."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.checks import choice, positive_number, tail_of
from .._common.distributions import t_quantile
from .._common.types import Codes, Floats, Positions
from .._errors import LmmError
from .._formula.residual_rows import residual_on
from .._formula.spec import NewRows, Spec
from .._formula.tables.libraries import ColumnLike
from .._formula.tables.table import TableLike
from .._formula.variables.frame import Rows
from .._model_data import ModelData
from .._results.predict import new_means, on_all_rows, predict_fitted, require_unseen_residuals
from .._results.predict_given import predict_given
from ..core import Columns, Solution


class _Effects(NamedTuple):
    """What the rows take from a term, as `Solution.prediction_errors` reads it."""

    codes: Codes
    Z: Columns
    starts: Positions | None


def predict_interval(
    model: ModelData,
    solution: Solution,
    data: TableLike | None,
    random: Collection[str],
    allow_new_groups: bool,
    interval: str,
    level: float,
    df: str,
    weights: str | float | ColumnLike | None,
) -> pd.DataFrame:
    """A table of `estimate, se, df, lower, upper`, for the rows of `data` or else those used in the fit."""
    is_observed = choice(interval, "interval", ("confidence", "prediction")) == "prediction"
    tail, df = tail_of(level), choice(df, "df", ("satterthwaite", "residual", "normal"))
    _check_weights(model, data, is_observed, weights)
    bound = model.bound
    if is_observed:
        _refuse_new_relatives([name for name in model.known_groupings() if name not in random])
    if data is None or (bound.residual is not None and model.saved is None):
        model.require_rows("An interval from predict")
    if data is None:
        if is_observed and random:
            require_unseen_residuals(model, None)
        mean = predict_fitted(model, solution, random=random).to_numpy()
        X = model.design.X
        terms = [
            _Effects(own.grouping.codes if term.name in random else _no_levels(own.Z), own.Z, own.starts)
            for term in model.design.terms
            for own in [term.entries]
        ]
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
        if is_observed:
            require_unseen_residuals(model, new)
            _refuse_new_relatives([name for name in model.known_groupings() if (new.codes[name] < 0).any()])
        mean, X = new_means(model, solution, new), new.X
        terms = [_new_effects(bound.spec, new, position) for position in range(len(bound.terms))]
        weights = positive_number(weights, "weights") if is_number else new.weights

    residual = solution.residual.rows if is_observed and solution.residual is not None else None
    if residual is not None and data is not None and bound.residual_labels is not None:
        tables = [(data, new.rows.keep)]
        residual = residual_on(
            bound.residual_labels, bound.spec.learned, tables, correlated=False, means=mean
        )
    se, degrees, _ = solution.prediction_errors(
        X,
        terms if random or is_observed else (),
        observed=is_observed,
        weights=weights if is_observed else None,
        residual=residual,
        df=df,
    )
    return _table(None if data is None else new.rows, bound.rows, mean, se, degrees, tail)


def predict_from_given(
    model: ModelData,
    solution: Solution,
    tables: tuple[TableLike, TableLike],
    allow_new_groups: bool,
    interval: str | None,
    level: float,
    df: str,
    weights: str | float | ColumnLike | None,
) -> pd.Series | pd.DataFrame:
    """The same for the second table, given the first. Without an interval, the estimates alone."""
    interval = None if interval is None else choice(interval, "interval", ("confidence", "prediction"))
    tail = tail_of(level)
    new, mean, se, degrees = predict_given(model, solution, tables, allow_new_groups, weights, interval, df)
    if se is None or degrees is None:
        return pd.Series(on_all_rows(new.rows, mean), index=new.rows.all_labels(), copy=False)
    return _table(new.rows, model.bound.rows, mean, se, degrees, tail)


def _table(
    new: Rows | None, fitted: Rows, mean: Floats, se: Floats, degrees: Floats, tail: float
) -> pd.DataFrame:
    """For all rows of a new table, or else for the rows used in the fit."""
    se[np.isnan(mean)] = degrees[np.isnan(mean)] = np.nan
    reach = se * t_quantile(tail, degrees)
    columns = {"estimate": mean, "se": se, "df": degrees, "lower": mean - reach, "upper": mean + reach}
    if new is None:
        return pd.DataFrame(columns, index=fitted.labels())
    columns = {name: on_all_rows(new, values) for name, values in columns.items()}
    return pd.DataFrame(columns, index=new.all_labels(), copy=False)


def _refuse_new_relatives(groupings: list[str]) -> None:
    if groupings:
        raise LmmError(
            f"A new level of {groupings[0]!r} has no known covariance, so an observation of it has no "
            "variance. Keep that grouping in random=, with labels that known= has, or use "
            "interval='confidence'."
        )


def _new_effects(spec: Spec, new: NewRows, position: int) -> _Effects:
    """Those of a term that is left out have no level, and any Z will do where it was not built."""
    name, size = spec.formula.random[position].name, len(spec.random[position].names)
    Z = new.Z.get(position) or Columns(new.rows.used, size, dict.fromkeys(range(size)))
    return _Effects(new.codes.get(name, _no_levels(Z)), Z, new.starts.get(name))


def _no_levels(X: Columns) -> Codes:
    return np.full(X.num_rows, -1, np.int32)


def _check_weights(
    model: ModelData, data: TableLike | None, is_observed: bool, weights: str | float | ColumnLike | None
) -> None:
    if weights is not None and (data is None or not is_observed):
        raise LmmError("weights are for interval='prediction' on new rows. The fitted rows keep their own.")
    if weights is None and data is not None and is_observed and model.is_weighted:
        raise LmmError(
            "The fit is weighted, so a new observation's variance depends on its weight. Give weights=, as "
            "a column's name, an array or one number."
        )
