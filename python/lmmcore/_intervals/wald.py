"""Standard errors and Wald intervals, by the delta method from the observed information."""

from __future__ import annotations

import math
from collections.abc import Sequence

import pandas as pd

from .._common.methods import require_likelihood
from .._errors import SingularFitWarning, UnidentifiedWarning, warn
from .._model_data import ModelData
from .._results.parameters import list_parameters, parameter_table
from .._wording import listing
from ..core import Parameter, Solution


def variance_table(model: ModelData, solution: Solution) -> pd.DataFrame:
    """`estimate` and `se` of the variances and covariances."""
    require_likelihood(solution.method, "The sampling covariance of the variance parameters")
    parameters = list_parameters(model, ("var", "cov", "sigma2"))
    errors = _standard_errors(solution, parameters, "standard error")
    rows = [(solution.value(parameter), se) for parameter, se in zip(parameters, errors, strict=True)]
    return parameter_table(parameters, ("estimate", "se"), rows)


def wald_limits(
    solution: Solution, parameters: Sequence[Parameter], level: float
) -> list[tuple[float, float]]:
    """NaN, with a warning, where there is no standard error."""
    errors = _standard_errors(solution, parameters, "Wald interval")
    return [
        (math.nan, math.nan) if math.isnan(se) else solution.wald_limits(parameter, level=level)
        for parameter, se in zip(parameters, errors, strict=True)
    ]


def warn_unidentified(parameters: Sequence[Parameter], what: str) -> None:
    """Say why these parameters, if there are any, have NaN."""
    if parameters:
        warn(
            f"There is no {what} for {listing([parameter.name for parameter in parameters])}: the design "
            "cannot tell some covariance parameters apart. Remove the random terms that the summary names.",
            UnidentifiedWarning,
        )


def unidentified_among(solution: Solution, parameters: Sequence[Parameter]) -> list[Parameter]:
    """Those that the design may not tell from others. The residual variance may be one of them."""
    terms = list(solution.diagnostics.unidentified)
    if len(solution.relative_roots) in terms:
        terms += [each.term for each in parameters if each.term > len(solution.relative_roots)]
    return [each for each in parameters if terms and each.kind != "coef" and each.term in (-1, *terms)]


def _standard_errors(solution: Solution, parameters: Sequence[Parameter], what: str) -> list[float]:
    """NaN, with a warning, where the normal approximation says nothing."""
    unknown = unidentified_among(solution, parameters)
    warn_unidentified(unknown, what)
    errors = {each: solution.standard_error(each) for each in parameters if each not in unknown}
    at_bound = [each for each, se in errors.items() if math.isnan(se) and each.kind != "coef"]
    if at_bound:
        warn(
            f"There is no {what} for {listing([each.name for each in at_bound])}: the estimate lies on the "
            f"boundary. Use confint(method='profile').",
            SingularFitWarning,
        )
    return [errors.get(each, math.nan) for each in parameters]
