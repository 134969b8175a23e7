"""Simulated responses, and the parametric, residual and cluster bootstraps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, LmmError, warn
from .._options import tail_of
from .._problem import Problem
from .._results.parameters import (
    WITH_INTERVALS,
    Parameter,
    estimates_of,
    estimates_of_batch,
    list_parameters,
    parameter_table,
)
from .._results.tables import ByGrouping
from .._start import translate_start
from .._wording import count, listing, printable_lines, show
from ..core import Control, Solution
from ..core._batch import STATUSES, Batch, fit_resamples, fit_responses
from ..core._columns import Floats, Grouping
from ..core._inputs import check_count, choice
from ..core._memory import require_room
from ..core._progress import blocks
from ..core._simulation import random_rows, resample_responses, simulate_responses

_IN_TABLE = ("coef", "var", "cov", "cor", "sigma2", "rho")
_COLUMNS = ("estimate", "lower", "upper", "bias", "sd", "rmse", "t", "p", "n")


class Bootstrap:
    """The refits of `Fit.bootstrap`. It never changes, and each table is the reader's own copy."""

    def __init__(self, problem: Problem, solution: Solution, kind: str, batch: Batch) -> None:
        self._kind, self._status = kind, batch.status
        self._singular = int(batch.singular[batch.is_ok].sum())
        self._in_table = list_parameters(problem, _IN_TABLE)
        self._with_intervals = list_parameters(problem, WITH_INTERVALS)
        self._estimates = estimates_of(solution, solution.diagnostics.rho)
        self._refits = estimates_of_batch(solution, batch)

    @property
    def kind(self) -> str:
        """`"parametric"`, `"residual"` or `"cluster"`."""
        return self._kind

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate and a column for each row of `table`. A failed one is all NaN."""
        return pd.DataFrame({each.name: self._values(each) for each in self._in_table}, self.status.index)

    @property
    def status(self) -> pd.Series:
        """For each replicate, `"ok"` or why it failed."""
        index = pd.RangeIndex(len(self._status), name="replicate")
        return pd.Series(np.array(STATUSES)[self._status], index, name="status")

    @property
    def failed(self) -> int:
        """The number of replicates that gave no converged fit. The tables leave them out."""
        return int(np.count_nonzero(self._status))

    @property
    def singular(self) -> int:
        """The number of singular refits. They are sound, and count like any other."""
        return self._singular

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each fixed effect, variance, covariance and correlation, and for the ratio `rho`.

        `lower` and `upper` are percentiles. `rmse` is the root of `bias`^2 + `sd`^2, `t` is the estimate
        over `rmse`, and `p` is two-sided, from the normal law. `n` counts the replicates with a value.
        """
        tail = tail_of(level)
        rows = [self._summarise(parameter, tail) for parameter in self._in_table]
        return parameter_table(self._in_table, _COLUMNS, rows).astype({"n": int})

    def confint(self, *, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, with the rows and columns of `Fit.confint`."""
        limits = self._limits(self._with_intervals, tail_of(level))
        return parameter_table(self._with_intervals, ("lower", "upper"), limits)

    def __repr__(self) -> str:
        return (
            f"{self._kind.capitalize()} bootstrap: {count(len(self._status), 'replicate')}, "
            f"{self.failed:,} failed, {self._singular:,} singular\n"
            + printable_lines(self.table().to_string(float_format="{:.4g}".format))
        )

    def _values(self, parameter: Parameter) -> Floats:
        return np.where(self._status == 0, self._refits.of(parameter), np.nan)

    def _limits(self, parameters: Sequence[Parameter], tail: float) -> list[list[float]]:
        return [self._summarise(parameter, tail)[1:3] for parameter in parameters]

    def _summarise(self, parameter: Parameter, tail: float) -> list[float]:
        estimate, values = float(self._estimates.of(parameter)[0]), self._values(parameter)
        values = values[~np.isnan(values)]
        if len(values) < 2:
            return [estimate, *[math.nan] * 7, len(values)]
        lower, upper = np.quantile(values, [tail, 1 - tail])
        bias, sd = float(values.mean()) - estimate, float(values.std(ddof=1))
        rmse = math.hypot(bias, sd)
        t = estimate / rmse if rmse else math.nan
        return [estimate, lower, upper, bias, sd, rmse, t, math.erfc(abs(t) / math.sqrt(2)), len(values)]


def simulate(problem: Problem, solution: Solution, n: int, seed: Any) -> Any:
    """A column for each response, with the offset."""
    problem.require_rows("simulate")
    check_count(n, "n", 1)
    require_room(
        float(n) * solution.nobs,
        f"{n:,} responses of {solution.nobs:,} rows",
        "Simulate fewer at a time, with another seed for each part.",
    )
    responses, drawn = simulate_responses(solution, seed), np.empty((n, solution.nobs))
    for block in blocks(n, solution.nobs, 1, False, "responses"):
        drawn[block] = responses(block)
    if problem.bound.offset is not None:
        drawn += problem.bound.offset
    return pd.DataFrame(drawn.T, index=problem.bound.rows.labels(), copy=False)


def bootstrap(
    problem: Problem,
    solution: Solution,
    n: int = 1000,
    kind: str = "parametric",
    seed: Any = None,
    cluster: str | None = None,
    control: Control | None = None,
) -> Bootstrap:
    """Refit by the solution's method, and warn of the refits that fail."""
    check_count(n, "n", 2)
    kind = choice(kind, "kind", ("parametric", "residual", "cluster"))
    problem.require_rows("The bootstrap")
    if kind != "parametric":
        problem.require_plain(f"The {kind} bootstrap")
    if cluster is not None and kind != "cluster":
        raise LmmError(f"cluster is for kind='cluster', but the kind is {kind!r}.")
    control = translate_start(control, problem.bound.spec)
    request = problem.design._request(solution.method, "auto", control)
    if kind == "cluster":
        clusters = _clusters(problem, cluster)
        size = clusters.num_levels
        draws = random_rows(seed, size, lambda generator, shape: generator.integers(0, size, shape, np.int32))
        batch = fit_resamples(solution._compiled, solution._y, clusters.codes, draws, n, *request)
    else:
        responses = (simulate_responses if kind == "parametric" else resample_responses)(solution, seed)
        batch = fit_responses(solution._compiled, responses, n, *request, with_ratio=True)

    result = Bootstrap(problem, solution, kind, batch)
    if result.failed:
        causes = result.status[~batch.is_ok].value_counts()
        warn(
            f"{result.failed:,} of {count(n, 'replicate')} failed and are left out "
            f"({', '.join(f'{cause}: {number:,}' for cause, number in causes.items())}). The others may not "
            "be a fair sample.",
            ConvergenceWarning,
        )
    return result


def _clusters(problem: Problem, name: str | None) -> Grouping:
    """The grouping that was named, or else the one in which all others are nested."""
    groupings = ByGrouping({term.name: term._grouping for term in problem.bound.terms})
    if not groupings:
        raise LmmError("The model has no grouping to draw clusters from. Use kind='residual'.")
    if name is not None:
        if name not in groupings:
            raise LmmError(
                f"cluster must be one of the groupings {listing(list(groupings))}, not {show(name)}."
            )
        return groupings[name]
    coarsest = min(groupings.values(), key=lambda grouping: grouping.num_levels)
    if not all(grouping.is_nested_in(coarsest) for grouping in groupings.values()):
        raise LmmError(
            f"The groupings {listing(list(groupings))} are crossed, so no clusters are independent. Use "
            "kind='residual', or name with cluster= the one to draw; the others then keep their levels."
        )
    return coarsest
