"""What the arguments of a plot stand for in a fit: a grouping, an effect, the values along x."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.sharing import data_of
from .._common.types import Floats
from .._errors import LmmError
from .._fit import Fit
from .._formula.response import read_on_rows
from .._formula.tables.libraries import ColumnLike
from .._formula.tables.values import Categorical, Numbers, Value
from .._labels import Labels
from .._model_data import ModelData
from .._results.tables import ByGrouping, covariance_table, grouping_named
from .._wording import did_you_mean, listing, show
from ..core import Solution
from ._text import name_of


class Along(NamedTuple):
    """A place on the x axis for each row used. A factor's `levels` are at 0, 1, ..., and dates in days."""

    name: str
    values: Floats
    levels: pd.Index | Labels | None = None
    is_date: bool = False


class Effect(NamedTuple):
    """One random effect of a grouping, with an entry for each level in the order of `Fit.ranef`."""

    grouping: str
    label: str
    levels: pd.Index | Labels
    modes: Floats
    conditional_variances: Floats
    variances: Floats  # before the data are seen


def read_grouping(fit: Fit, grouping: str | None) -> str:
    """The name under which the fit has a grouping. None stands for the only one."""
    spec = data_of(fit).bound.spec
    if not spec.groups:
        raise LmmError(
            "The model has no random term, so it has no groups to plot. Add one, as in (1 | group), or plot "
            "its residuals or marginal means."
        )
    return grouping_named(spec, grouping)


def read_effect(fit: Fit, grouping: str | None, effect: str | None) -> Effect:
    """None stands for the grouping's first effect."""
    grouping, spec, solution = read_grouping(fit, grouping), data_of(fit).bound.spec, fit.solution
    names = spec.effect_names(grouping)
    if effect is not None and (not isinstance(effect, str) or effect not in names):
        raise LmmError(
            f"{grouping!r} has no random effect {show(effect)}.{did_you_mean(str(effect), names)} "
            f"Its effects are {listing(names, 10)}."
        )
    at = 0 if effect is None else names.index(effect)
    levels, terms = spec.groups[grouping]
    term, own = [(t, j) for t in terms for j in range(len(spec.random[t].names))][at]
    known, multiples = data_of(fit).bound.terms[term].known, np.ones(len(levels))
    if known is not None:
        multiples = known.diagonal()[levels.order]
    return Effect(
        grouping,
        name_of(f"{names[at]} | {grouping}"),
        levels.index(),
        solution.ranef[term][levels.order, own],
        np.maximum(solution.joint_ranef_cov([term])[levels.order, own, own], 0.0),
        covariance_table(spec, solution, grouping).iat[at, at] * multiples,
    )


def read_along(model: ModelData, x: str | ColumnLike, argument: str = "x") -> Along:
    """`x` names a predictor or a grouping, or has a value for each row of the data or for each row used."""
    rows, groupings = model.bound.rows, ByGrouping(model.bound.spec.groups)
    if isinstance(x, str) and x in groupings and x not in model.bound.inputs:
        model.require_one_level(f"A grouping as {argument}", x)
        levels, terms = groupings[x]
        places = np.argsort(levels.order)[model.bound.terms[terms[0]].grouping.codes]
        return Along(x, places.astype(np.float64), levels.index())
    if isinstance(x, str):
        name, value = x, _predictor(model, x, argument)
    else:
        name, value = str(getattr(x, "name", None) or argument), read_on_rows(x, rows, argument)
    unusable = value.codes < 0 if isinstance(value, Categorical) else ~np.isfinite(value.columns[0])
    if unusable.any():
        raise LmmError(
            f"{argument} is missing or infinite in {rows.where(unusable)}. Fill it in, or fit without "
            "those rows."
        )
    if isinstance(value, Numbers):
        return Along(name, value.columns[0])
    value = value.without_unused().sorted()
    if value.origin == "time" and not isinstance(x, str):
        return Along(name, _days(value.levels)[value.codes], is_date=True)
    return Along(name, value.codes.astype(np.float64), value.levels)


def _days(dates: Labels) -> Floats:
    """Matplotlib's numbers for dates, by the clock of their own time zone."""
    from matplotlib.dates import date2num

    index = pd.Index(dates)
    if index.inferred_type not in ("datetime64", "date"):
        raise LmmError(
            "The column holds durations, periods or times of day. Convert it to dates or to numbers, such as "
            "days since the start."
        )
    return np.asarray(date2num(pd.DatetimeIndex(index).tz_localize(None).to_numpy()))  # type: ignore[no-untyped-call]


def _predictor(model: ModelData, name: str, argument: str) -> Value:
    bound = model.bound
    columns: dict[str, Value] = {
        effect: Numbers([values], True)
        for layout, term in zip(bound.spec.random, bound.terms, strict=True)
        for position, effect in enumerate(layout.names)
        if effect in bound.spec.formula.columns
        and term.name not in bound.spec.formula.memberships
        and (values := term.Z.dense[position]) is not None
    }
    columns |= bound.inputs
    if name not in columns:
        kept = list({**columns, **bound.spec.groups})
        raise LmmError(
            f"The fit has not kept a column {name!r}.{did_you_mean(name, kept)} It has "
            f"{listing(kept, 10) or 'none'}. For another, give its values, as in {argument}=data[{name!r}]."
        )
    return columns[name]


def response_name(model: ModelData, solution: Solution) -> str:
    """As a label of a plot."""
    return name_of(model.response_name(solution))
