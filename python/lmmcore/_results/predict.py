"""Predictions from a solution, on the fitted rows or on new ones."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from .._common.types import Floats, Mask
from .._errors import AliasedColumnWarning, LmmError, warn
from .._formula.spec import NewRows, Spec
from .._formula.tables.table import TableLike
from .._formula.variables.frame import Rows
from .._model_data import ModelData, effective_coef
from .._wording import listing, show
from ..core import Solution
from .tables import grouping_named


def read_random(spec: Spec, random: bool | str | Iterable[str]) -> Collection[str]:
    """The groupings that the option `random` stands for."""
    if isinstance(random, bool | np.bool_):
        return spec.groups.keys() if random else ()
    names = [random] if isinstance(random, str) or not np.iterable(random) else list(random)
    advice = "random must be True or False, or a list of groupings"
    if not all(isinstance(name, str) for name in names):
        raise LmmError(f"{advice}, not {show(random)}.")
    try:
        chosen = {grouping_named(spec, name) for name in names}
    except LmmError as error:
        raise LmmError(f"{advice}. {error}") from None
    return [name for name in spec.groups if name in chosen]


def predict_fitted(model: ModelData, solution: Solution, *, random: Collection[str]) -> pd.Series:
    """The prediction for each row used, with the effects of the groupings in `random`."""
    bound = model.bound
    if random and len(random) == len(bound.spec.groups):
        mean = np.array(solution.fitted)
    else:
        mean = model.design.X.times(effective_coef(solution))
        for position, term in enumerate(bound.terms):
            if term.name in random:
                mean += term.times(solution.ranef[position])
    if bound.offset is not None:
        mean += bound.offset
    return pd.Series(mean, index=bound.rows.labels(), copy=False)


def predict_new(
    model: ModelData, solution: Solution, data: TableLike, *, random: Collection[str], allow_new_groups: bool
) -> pd.Series:
    """The prediction for each row of a table: NaN where a value is missing or the mean is not estimable."""
    new = model.bound.spec.on(data, random=random, allow_new_groups=allow_new_groups)
    mean = on_all_rows(new.rows, new_means(model, solution, new))
    return pd.Series(mean, index=new.rows.all_labels(), copy=False)


def new_means(model: ModelData, solution: Solution, new: NewRows) -> Floats:
    """The prediction for each complete row: NaN, with a warning, where it is not estimable."""
    mean = new.X.times(effective_coef(solution))
    if new.offset is not None:
        mean += new.offset
    spec = model.bound.spec
    for name, codes in new.codes.items():
        levels, terms = spec.groups[name]
        # Those past the fitted levels are rows of a known matrix. A fit that was saved without its effects
        # has neither kind, and still predicts new groups.
        fitted, related = np.where(codes < len(levels), codes, -1), np.maximum(codes - len(levels), -1)
        for term in terms:
            if (fitted >= 0).any():
                mean += new.by_row(name, new.Z[term].times_by_level(solution.ranef[term], fitted))
            if (related >= 0).any():
                mean += new.by_row(name, new.Z[term].times_by_level(solution.known_ranef(term), related))
    return without_inestimable(model, solution, new, mean)


def without_inestimable(model: ModelData, solution: Solution, new: NewRows, mean: Floats) -> Floats:
    """Sets the means of such rows to NaN, with a warning."""
    if solution.rank < new.X.num_columns and (unknown := ~model.design.is_estimable(new.X)).any():
        mean[unknown] = np.nan
        warn(
            f"The prediction is NaN in {new.rows.where(unknown)}: it depends on the aliased "
            f"{listing(model.aliased())}, as for a combination of levels that the fitted data lacks.",
            AliasedColumnWarning,
        )
    return mean


def require_unseen_residuals(model: ModelData, new: NewRows | None, is_given: Mask | None = None) -> None:
    """Refuse a prediction interval for rows that take effects from the fit, if the fitted residuals of their
    group would say more. None stands for the fitted rows.
    """
    labels, groups = model.bound.residual_labels, model.bound.spec.groups
    if labels is None or not groups or not (labels.formula.name or (labels.has_known_cov and new is None)):
        return
    if labels.has_known_cov:
        raise LmmError(
            "With residual_cov=, a fitted row's residual is correlated with others, which the prediction "
            "does not use. Give a table of new rows with their weights=, or use interval='confidence'."
        )
    where = "The fitted rows are"
    if new is not None:
        within = {node.text for node in labels.formula.groups}
        is_fitted = np.zeros(new.X.num_rows, bool)
        is_settled = np.zeros_like(is_fitted) if is_given is None else is_given.copy()
        for name, (levels, _) in groups.items():
            has_modes = np.zeros_like(is_fitted)
            if (codes := new.codes.get(name)) is not None:
                has_modes = new.by_row(name, (codes >= 0) & (codes < len(levels))) > 0
            is_fitted |= has_modes
            if within.issuperset(levels.variables):
                is_settled |= ~has_modes  # The residuals' group lies in this one.
        if not (is_open := is_fitted & ~is_settled).any():
            return
        where = f"In the new table, {new.rows.where(is_open)} may be"
    raise LmmError(
        f"{where} of a fitted group. With a correlation in residual=, a new observation of that group is "
        "correlated with its residuals, which the prediction does not use. Put the group's rows in given= to "
        "carry them forward. Or give random=False for one of a new group, or use interval='confidence'."
    )


def model_matrix(model: ModelData, data: TableLike | None) -> pd.DataFrame:
    """`Fit.model_matrix`."""
    bound = model.bound
    if data is None:
        model.require_rows("model_matrix() without a table")
        X, index = bound.X.to_array(), bound.rows.labels()
    else:
        new = bound.spec.on(data, random=False, with_offset=False)
        X, index = on_all_rows(new.rows, new.X.to_array()), new.rows.all_labels()
    return pd.DataFrame(X, index=index, columns=bound.spec.fixed.index(), copy=False)


def on_all_rows(rows: Rows, values: Floats) -> Floats:
    """Values of the complete rows, with NaN for the others."""
    if rows.keep is None:
        return values
    spread = np.full((rows.total, *values.shape[1:]), np.nan)
    spread[rows.keep] = values
    return spread
