"""Predictions from a solution, on the fitted rows or on new ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._common.types import Floats
from .._errors import AliasedColumnWarning, warn
from .._formula.spec import NewRows
from .._formula.tables.table import TableLike
from .._formula.variables.frame import Rows
from .._model_data import ModelData, effective_coef
from .._wording import listing
from ..core import Solution


def predict_fitted(model: ModelData, solution: Solution, *, random: bool) -> pd.Series:
    """The prediction for each row used."""
    bound = model.bound
    mean = np.array(solution.fitted) if random else model.design.X.times(effective_coef(solution))
    if bound.offset is not None:
        mean += bound.offset
    return pd.Series(mean, index=bound.rows.labels(), copy=False)


def predict_new(
    model: ModelData, solution: Solution, data: TableLike, *, random: bool, allow_new_groups: bool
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
    for name, codes in new.codes.items():
        for term in model.bound.spec.groups[name].terms:
            mean += new.Z[term].times_by_level(solution.ranef[term], codes)

    if solution.rank < new.X.num_columns and (unknown := ~model.design.is_estimable(new.X)).any():
        mean[unknown] = np.nan
        warn(
            f"The prediction is NaN in {new.rows.where(unknown)}: it depends on the aliased "
            f"{listing(model.aliased())}, as for a combination of levels that the fitted data lacks.",
            AliasedColumnWarning,
        )
    return mean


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
