"""How much each row, or each group of rows, pulls on the estimates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, warn
from .._formula.tables.libraries import ColumnLike
from .._inference.clusters import read_groups
from .._model_data import ModelData
from .._results.parameters import WITH_INTERVALS, list_parameters
from .._start import translate_start
from .._wording import count, listing
from ..core import Control, Solution


def influence(model: ModelData, solution: Solution) -> pd.DataFrame:
    """The leverage h, the studentized residual t, and t^2 h / (rank (1 - h))."""
    model.require_rows("influence")
    leverage, studentized = solution.influence()
    distance = studentized**2 * leverage / (1 - leverage) / (solution.rank or np.nan)
    columns = {"leverage": leverage, "studentized": studentized, "cooks_distance": distance}
    return pd.DataFrame(columns, index=model.bound.rows.labels(), copy=False)


def group_influence(
    model: ModelData, solution: Solution, by: str | ColumnLike, refit: bool, control: Control | None
) -> pd.DataFrame:
    """Cook's distance is d' vcov^-1 d / rank, for the change d of the fixed effects."""
    model.require_rows("influence")
    groups, index = read_groups(model, by, "by")
    parameters = list_parameters(model, WITH_INTERVALS if refit is not False else ("coef",))
    control = translate_start(control, model.bound.spec)
    changes, status = model.design.deletion_changes(
        solution, groups, parameters, refit=refit, control=control
    )
    is_ok, kept, distance = status == "ok", np.flatnonzero(~solution.aliased), np.full(len(status), np.nan)
    if len(kept):
        scale = solution.se[kept, None]
        white = np.linalg.solve(solution.vcov_root()[kept] / scale, changes[is_ok][:, kept].T / scale)
        distance[is_ok] = np.mean(white**2, axis=0)
    if not is_ok.all():
        warn(
            f"There are no estimates without {count(int((~is_ok).sum()), 'group')}: "
            f"{listing(index[~is_ok].tolist())}. Their rows are NaN, and the column status says why.",
            ConvergenceWarning,
        )
    columns = {"rows": np.bincount(groups.codes), "cooks_distance": distance}
    columns |= {f"change({each.name})": own for each, own in zip(parameters, changes.T, strict=True)}
    return pd.DataFrame(columns | {"status": status}, index=index)
