"""Simulated responses, and the parametric, residual and cluster bootstraps."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from .._common.checks import check_count, choice, tail_of
from .._common.keywords import refuses_unknown
from .._common.methods import require_direct_refits
from .._common.types import Seed
from .._errors import ConvergenceWarning, LmmError, warn
from .._formula.tables.libraries import ColumnLike
from .._inference.clusters import model_groupings, read_cluster
from .._model_data import ModelData
from .._results.parameters import WITH_INTERVALS, list_parameters, parameter_table
from .._start import translate_start
from .._wording import count, listing, printable_lines
from ..core import Control, Grouping, Parameter, Replicates, Solution

_IN_TABLE = ("coef", "var", "cov", "cor", "sigma2", "rho", "range", "ar", "ma", "exponent")
_COLUMNS = ("estimate", "lower", "upper", "bias", "sd", "rmse", "t", "p", "n")


@refuses_unknown
class Bootstrap:
    """The refits of `Fit.bootstrap`. It never changes, and each table is the reader's own copy."""

    def __init__(self, model: ModelData, solution: Solution, kind: str, refits: Replicates) -> None:
        self._kind, self._status = kind, refits.status
        self._singular = int(refits.singular[refits.converged].sum())
        self._in_table = list_parameters(model, _IN_TABLE)
        self._with_intervals = list_parameters(model, WITH_INTERVALS)
        parameters = {*self._in_table, *self._with_intervals}
        self._estimates = {each: solution.value(each) for each in parameters}
        self._values = {each: refits.values(each) for each in parameters}

    @property
    def kind(self) -> str:
        """`"parametric"`, `"residual"` or `"cluster"`."""
        return self._kind

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate and a column for each row of `table`. A failed one is all NaN."""
        return pd.DataFrame({each.name: self._values[each] for each in self._in_table}, self.status.index)

    @property
    def status(self) -> pd.Series:
        """For each replicate, `"ok"` or why it failed."""
        index = pd.RangeIndex(len(self._status), name="replicate")
        return pd.Series(self._status.copy(), index, name="status")

    @property
    def failed(self) -> int:
        """The number of replicates that gave no converged fit. The tables leave them out."""
        return int(np.count_nonzero(self._status != "ok"))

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
        tail = tail_of(level)
        limits = [self._summarise(parameter, tail)[1:3] for parameter in self._with_intervals]
        return parameter_table(self._with_intervals, ("lower", "upper"), limits)

    def __repr__(self) -> str:
        return (
            f"{self._kind.capitalize()} bootstrap: {count(len(self._status), 'replicate')}, "
            f"{self.failed:,} failed, {self._singular:,} singular\n"
            + printable_lines(self.table().to_string(float_format="{:.4g}".format))
        )

    def _summarise(self, parameter: Parameter, tail: float) -> list[float]:
        estimate, values = self._estimates[parameter], self._values[parameter]
        values = values[~np.isnan(values)]
        if len(values) < 2:
            return [estimate, *[math.nan] * 7, len(values)]
        lower, upper = np.quantile(values, [tail, 1 - tail])
        bias, sd = float(values.mean()) - estimate, float(values.std(ddof=1))
        rmse = math.hypot(bias, sd)
        t = estimate / rmse if rmse else math.nan
        return [estimate, lower, upper, bias, sd, rmse, t, math.erfc(abs(t) / math.sqrt(2)), len(values)]


def simulate(model: ModelData, solution: Solution, n: int, seed: Seed) -> pd.DataFrame:
    """A column for each response, with the offset."""
    model.require_rows("simulate")
    drawn = solution.simulate(n, seed=seed)[:]
    if model.bound.offset is not None:
        drawn += model.bound.offset
    return pd.DataFrame(drawn.T, index=model.bound.rows.labels(), copy=False)


def bootstrap(
    model: ModelData,
    solution: Solution,
    n: int = 1000,
    kind: str = "parametric",
    seed: Seed = None,
    cluster: str | ColumnLike | None = None,
    control: Control | None = None,
) -> Bootstrap:
    """Refit by the solution's method, and warn of the refits that fail."""
    check_count(n, "n", 2)
    kind = choice(kind, "kind", ("parametric", "residual", "cluster"))
    model.require_rows("The bootstrap")
    require_direct_refits(solution.diagnostics.solver == "iterative")
    if cluster is not None and kind != "cluster":
        raise LmmError(f"cluster is for kind='cluster', but the kind is {kind!r}.")
    control = translate_start(control, model.bound.spec)
    design, method = model.design, solution.method
    if kind == "cluster":
        model.require_one_level("The cluster bootstrap")
        clusters = _outermost(model) if cluster is None else read_cluster(model, cluster)
        refits = design.refit_clusters(solution.y, clusters, n, seed=seed, method=method, control=control)
    else:
        draws = solution.simulate(n, seed=seed, kind=kind)
        refits = design.refit(draws, method=method, control=control, with_rho=True)
    result = Bootstrap(model, solution, kind, refits)
    if result.failed:
        causes = result.status[~refits.converged].value_counts()
        warn(
            f"{result.failed:,} of {count(n, 'replicate')} failed and are left out "
            f"({', '.join(f'{cause}: {number:,}' for cause, number in causes.items())}). The others may not "
            "be a fair sample.",
            ConvergenceWarning,
        )
    return result


def _outermost(model: ModelData) -> Grouping:
    """The grouping in which all others are nested."""
    groupings = model_groupings(model)
    if not groupings:
        raise LmmError(
            "The model has no grouping to draw clusters from. Give cluster=, or use kind='residual'."
        )
    coarsest = min(groupings.values(), key=lambda grouping: grouping.num_levels)
    if not all(grouping.is_nested_in(coarsest) for grouping in groupings.values()):
        raise LmmError(
            f"The groupings {listing(list(groupings))} are crossed, so no clusters are independent. Use "
            "kind='residual', or name with cluster= the one to draw; the others then keep their levels."
        )
    return coarsest
