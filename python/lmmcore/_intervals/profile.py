"""Profiles of a criterion by name, with a warning for each that cannot be had."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from .._common.checks import check_count, choice, read_level
from .._common.methods import LIKELIHOOD_METHODS
from .._common.progress import one_by_one
from .._common.types import Names
from .._errors import ConvergenceWarning, LmmError, warn
from .._model_data import ModelData
from .._results.parameters import select_parameters
from .._wording import listing
from ..core import Parameter, Solution
from .wald import warn_unidentified

Result = TypeVar("Result")


_MOST_POINTS = 10_000


def with_profiles(model: ModelData, names: Names | None, criterion: str) -> list[Parameter]:
    """The parameters that are named, or else all of the criterion's."""
    parameters = select_parameters(model, names)
    if choice(criterion, "criterion", LIKELIHOOD_METHODS) == "ml":
        return parameters
    if names is not None and (fixed := [each.name for each in parameters if each.kind == "coef"]):
        raise LmmError(
            f"The REML criterion has no fixed effects, so there is no profile of it for {listing(fixed)}. "
            "Use criterion='ml', or the t intervals of coef_table()."
        )
    return [each for each in parameters if each.kind != "coef"]


def profile_limits(
    solution: Solution, parameters: Sequence[Parameter], level: float, criterion: str
) -> list[tuple[float, float]]:
    """The values at which the deviance has risen by the chi-square quantile, or the parameter's bounds."""
    found = _for_each(
        solution, parameters, partial(solution.profiles(criterion=criterion).limits, level=level)
    )
    return [limits or (math.nan, math.nan) for limits in found]


def profile_curves(
    model: ModelData, solution: Solution, names: Names | None, level: float, points: int, criterion: str
) -> pd.DataFrame:
    """A table of `parameter, value, zeta`."""
    parameters, level = with_profiles(model, names, criterion), read_level(level)
    check_count(points, "points", 1)
    if points > _MOST_POINTS:
        raise LmmError(f"points is {points:,}, and each is a fit; the limit is {_MOST_POINTS:,}. Use fewer.")
    model.require_rows("A profile")

    curves = _for_each(
        solution,
        parameters,
        partial(solution.profiles(criterion=criterion).trace, level=level, points=points),
    )
    rows = [
        (parameter.name, *knot)
        for parameter, knots in zip(parameters, curves, strict=True)
        for knot in ([] if knots is None else knots.tolist())
    ]
    return pd.DataFrame(rows, columns=["parameter", "value", "zeta"])


def _for_each(
    solution: Solution, parameters: Sequence[Parameter], use: Callable[[Parameter], Result]
) -> list[Result | None]:
    """None for an aliased column, and with a warning for a profile that does not exist or was lost."""
    last = len(solution.relative_roots)  # All of the residuals' parameters count as one term.
    unknown = [each for each in parameters if min(each.term, last) in solution.diagnostics.unidentified]
    warn_unidentified(unknown, "profile")
    results: list[Result | None] = [None] * len(parameters)
    for i in one_by_one(len(parameters), "profiles"):
        parameter = parameters[i]
        if parameter in unknown or (parameter.kind == "coef" and np.isnan(solution.coef[parameter.row])):
            continue
        try:
            results[i] = use(parameter)
        except LmmError as error:
            warn(
                f"There is no profile for {parameter.name!r}: {str(error).rstrip('.')}. "
                "Use the bootstrap, or a simpler model.",
                ConvergenceWarning,
            )
    return results
