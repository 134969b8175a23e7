"""Confidence intervals for the parameters, by any of three methods."""

from __future__ import annotations

from typing import Any

from .._errors import LmmError
from .._options import tail_of
from .._problem import Problem
from .._results.parameters import parameter_table, select_parameters
from ..core import Solution
from ..core._inputs import choice
from ..core._methods import require_likelihood
from .bootstrap import bootstrap
from .profile import profile_limits
from .wald import wald_limits


def confint(
    problem: Problem, solution: Solution, method: str, level: float, names: Any, resampling: dict[str, Any]
) -> Any:
    """`resampling` has the bootstrap's options, with None for those that were not given."""
    method, tail = choice(method, "method", ("wald", "profile", "bootstrap")), tail_of(level)
    parameters = select_parameters(problem, names)
    given = {name: value for name, value in resampling.items() if value is not None}
    if method == "bootstrap":
        limits = bootstrap(problem, solution, **given)._limits(parameters, tail)
    elif given:
        raise LmmError(f"{next(iter(given))} is for method='bootstrap', but the method is {method!r}.")
    elif method == "wald":
        require_likelihood(solution.method, "A Wald interval")
        limits = wald_limits(solution, parameters, tail)
    else:
        problem.require_rows("A profile")
        limits = profile_limits(solution, parameters, tail)
    return parameter_table(parameters, ("lower", "upper"), limits)
