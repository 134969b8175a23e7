"""Confidence intervals for the parameters, by any of three methods."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._common.checks import choice, read_level
from .._common.methods import require_likelihood
from .._common.types import Names
from .._errors import LmmError
from .._model_data import ModelData
from .._results.parameters import parameter_table
from ..core import Solution
from .bootstrap import bootstrap
from .profile import profile_limits, with_profiles
from .wald import wald_limits


def confint(
    model: ModelData,
    solution: Solution,
    method: str,
    level: float,
    names: Names | None,
    criterion: str | None,
    resampling: dict[str, Any],
) -> pd.DataFrame:
    """`resampling` has the bootstrap's options, with None for those that were not given."""
    method, level = choice(method, "method", ("wald", "profile", "bootstrap")), read_level(level)
    if criterion is not None and method != "profile":
        raise LmmError(f"criterion is for method='profile', but the method is {method!r}.")
    criterion = "ml" if criterion is None else criterion
    parameters = with_profiles(model, names, criterion)
    given = {name: value for name, value in resampling.items() if value is not None}
    if method == "bootstrap":
        table = bootstrap(model, solution, **given).confint(level=level)
        return table.loc[[parameter.name for parameter in parameters]]
    if given:
        raise LmmError(f"{next(iter(given))} is for method='bootstrap', but the method is {method!r}.")
    if method == "wald":
        require_likelihood(solution.method, "A Wald interval")
        limits = wald_limits(solution, parameters, level)
    else:
        model.require_rows("A profile")
        limits = profile_limits(solution, parameters, level, criterion)
    return parameter_table(parameters, ("lower", "upper"), limits)
