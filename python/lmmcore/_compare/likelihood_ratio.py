"""The likelihood-ratio test of one model within another, and the table that shows such tests."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from .._common.checks import check_count, choice, read_seed
from .._common.types import Floats, Seed
from .._errors import ConvergenceWarning, LmmError, warn
from .._model_data import ModelData
from .._wording import count, show
from ..core import Control, Solution
from .nesting import Place, mean_is_nested, offset_change
from .structured_nesting import is_structured, place_structures

Ratio: TypeAlias = tuple[float, float, float, str]
NO_TEST: Ratio = (math.nan, math.nan, math.nan, "")
REPLICATES = 999
_TIE = 1e-6  # Criteria this close are equal.
# A statistic of the iterative solver may be off by so many of its Monte Carlo errors. It gets a p-value only
# if that leaves it on the same side of each usual level.
_ERRORS = 4
_LEVELS = (0.001, 0.01, 0.05, 0.1)


class Request(NamedTuple):
    """Which distribution to take, and how to run a bootstrap."""

    test: str
    n: int
    seed: Seed
    control: Control | None


class Candidate(NamedTuple):
    """A fitted model, and what messages call it."""

    model: ModelData
    solution: Solution
    name: str
    is_refitted: bool = False

    def row(self, ratio: Ratio, other: Candidate | None = None) -> tuple[object, ...]:
        """Its row of `ratio_table`, with its test against the other. It warns if that is not reliable."""
        solution, size = self.solution, self.solution.num_parameters
        if not solution.converged:
            warn(
                f"The {solution.method.upper()} fit of {show(self.name)} did not converge, so its row is not "
                "reliable. Raise Control(max_iterations=), or simplify its random terms.",
                ConvergenceWarning,
            )
        aic, bic = (solution.criterion + penalty * size for penalty in (2, math.log(solution.nobs)))
        method = solution.method + (" (refitted)" if self.is_refitted else "")
        return (
            method,
            size,
            aic,
            bic,
            -solution.criterion / 2,
            *ratio,
            _error(self, other) if other else math.nan,
        )


def ratio_table(rows: Sequence[tuple[object, ...]], labels: Sequence[Hashable]) -> pd.DataFrame:
    """From `Candidate.row`."""
    columns = ["method", "parameters", "aic", "bic", "loglik", "chisq", "df", "p", "test", "chisq_error"]
    table = pd.DataFrame(rows, index=labels, columns=columns)
    return table if (table["chisq_error"] > 0).any() else table.drop(columns="chisq_error")


def _error(first: Candidate, second: Candidate) -> float:
    """The Monte Carlo error of the difference of their criteria. Shared probes make it smaller than this."""
    return math.hypot(first.solution.diagnostics.criterion_error, second.solution.diagnostics.criterion_error)


def read_request(test: str, n: int, seed: Seed, control: Control | None) -> Request:
    """Refuses options that do not go together."""
    test = choice(test, "test", ("auto", "chi-square", "bootstrap"), {"chisq": "chi-square"})
    request = Request(test, n, seed, control)
    check_count(n, "n", 1)
    if request.test == "chi-square" and n != REPLICATES:
        raise LmmError("n is the size of a bootstrap, and test='chi-square' runs none.")
    if not isinstance(seed, np.random.Generator):
        read_seed(seed)
    if request.test == "chi-square" and seed != 0:
        raise LmmError("seed is that of a bootstrap, and test='chi-square' runs none.")
    if not isinstance(control, Control | None):
        raise LmmError(f"control must be a Control, such as Control(tolerance=1e-6), not {control!r}.")
    if control is not None and control.start is not None:
        raise LmmError("One start cannot suit several models. Leave start out of the control.")
    return request


def refit(
    model: ModelData, like: Solution, method: str, control: Control | None, name: str, *, is_refitted: bool
) -> Candidate:
    """To the response of another solution, by default with its solver, and without a line for each step."""
    quiet = None if control is None else replace(control, progress=False)
    if like.diagnostics.solver == "iterative" and (quiet is None or quiet.solver == "auto"):
        quiet = replace(quiet or Control(), solver="iterative")
    return Candidate(model, model.design.fit(like.y, method=method, control=quiet), name, is_refitted)


def likelihood_ratio(
    small: Candidate, large: Candidate, request: Request, place: Place | None = None
) -> Ratio:
    """The statistic, its degrees of freedom, the p-value and the name of the test.

    With a `place`, the models are known to be nested, and the smaller's covariances lie there.
    """
    null, full = small.solution, large.solution
    inner, outer = small.model, large.model
    shift = offset_change(inner, outer)
    if place is None and not mean_is_nested(inner, outer, shift):
        return math.nan, math.nan, math.nan, "none: not nested"
    place = place or place_structures(inner.design, outer.design)
    if place is None and not (is_structured(inner.design) or is_structured(outer.design)):
        return math.nan, math.nan, math.nan, "none: not nested"
    if place is None and request.test == "auto":
        return math.nan, math.nan, math.nan, "none: not known to be nested"
    place = place or Place(0, identified=False)
    df, statistic = full.num_parameters - null.num_parameters, null.criterion - full.criterion
    if df == 0:
        return math.nan, math.nan, math.nan, "none: as many parameters"
    tie = _TIE + 1e-13 * abs(null.criterion)
    margin = _ERRORS * _error(small, large)
    if statistic < -1e3 * tie - margin:
        warn(
            f"{show(large.name)} fits worse, by {-statistic:.3g}, than a special case of it, so it is "
            "not at its optimum. Refit it from another Control(start=).",
            ConvergenceWarning,
        )
        return statistic, df, math.nan, "none: not at the optimum"
    statistic = statistic if statistic > tie else 0.0

    only_fixed = df == full.rank - null.rank and not (place.is_widened and null.singular)
    # The limits of Self and Liang need the parameters that are not tested to lie inside their range.
    is_identified = place.identified and null.identified and full.identified
    is_regular = is_identified and not null.singular
    if request.test == "chi-square" or (
        request.test == "auto" and (only_fixed or (is_regular and not place.lost_ranks))
    ):
        return _chi_square(statistic, margin, (df,), "chi-square")
    if request.test == "auto" and is_regular and place.lost_ranks == 1:
        return _chi_square(statistic, margin, (df - 1, df), f"chi-square mixture ({df - 1}, {df})")
    if "iterative" in (null.diagnostics.solver, full.diagnostics.solver):
        return statistic, df, math.nan, "none: the bootstrap needs solver='direct'"
    replicates = _bootstrap(small, large, shift, request)
    valid = replicates[~np.isnan(replicates)]
    p = (1 + np.sum(valid >= statistic - tie)) / (1 + len(valid)) if len(valid) else math.nan
    failed = "" if len(valid) == request.n else f", {request.n - len(valid):,} failed"
    return statistic, df, float(p), f"bootstrap ({count(request.n, 'replicate')}{failed})"


def _chi_square(statistic: float, margin: float, mixed: tuple[int, ...], name: str) -> Ratio:
    """By an equal mixture with these degrees of freedom, of a statistic known to within the margin."""
    least, p, most = (
        sum(_upper_tail(max(statistic + shift, 0.0), df) for df in mixed) / len(mixed)
        for shift in (margin, 0.0, -margin)
    )
    if any(least <= level < most for level in _LEVELS):
        return statistic, mixed[-1], math.nan, "none: within the Monte Carlo error"
    return statistic, mixed[-1], p, name


def _upper_tail(statistic: float, df: int) -> float:
    """P(chi-square >= statistic). With no degrees of freedom all mass is at 0."""
    return float(special.chdtrc(df, statistic)) if df else float(statistic == 0)


def _bootstrap(small: Candidate, large: Candidate, shift: Floats, request: Request) -> Floats:
    """The statistic on responses drawn from the smaller fit; NaN where a fit failed."""
    draws = small.solution.simulate(request.n, seed=request.seed)
    null = small.model.design.refit(draws, method=small.solution.method, control=request.control)
    full = large.model.design.refit(
        draws, method=large.solution.method, offset=-shift, control=request.control
    )
    return np.asarray(np.maximum(null.criterion - full.criterion, 0.0))
