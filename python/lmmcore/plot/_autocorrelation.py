"""The serial correlation that a model has left in its residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._common.checks import check_count, read_level
from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._common.types import Codes, Floats
from .._errors import LmmError
from .._fit import Fit
from .._formula.tables.libraries import ColumnLike
from .._inference.clusters import model_groupings
from .._model_data import ModelData
from .._wording import listing, show
from ..core import Solution
from ._canvas import GUIDE, axes_or_new, check_arguments, colour
from ._labelling import label_axes
from ._reading import read_along
from ._text import name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The band is from as many simulated responses as make up so many numbers, within these bounds.
_NUMBERS_SIMULATED, _LEAST_DRAWS, _MOST_DRAWS = 4_000_000, 40, 1000


@refuses_unknown
def acf(
    fit: Fit,
    grouping: str | None = None,
    time: str | ColumnLike | None = None,
    *,
    max_lag: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The autocorrelation of the normalised residuals within groups, as nlme's `ACF`. A lag counts rows.

    The band is where it lies if the model is right. It is simulated from the fit, and need not be centred on
    zero: taking out a group's random effects leaves its residuals negatively correlated.

    Args:
        fit: A fit that has its rows.
        grouping: Whose levels are the series. By default that of `residual=`, or else the one with the most
            levels. Without any, all rows are one series.
        time: What orders a series: the name of a predictor, or a number, date or label for each row. Labels
            go in the order of their levels. By default the time of `residual=`, or else the rows' order.
        max_lag: The last lag; by default 10 log10 of the longest series' length.
        level: The band's coverage at each lag.
        ax: The axes to draw on; by default those of a new figure.
    """
    from matplotlib.ticker import MaxNLocator
    from scipy.special import ndtri

    check_arguments(fit, Fit, "lmm.fit", ax)
    model, level = data_of(fit), read_level(level)
    model.require_rows("A plot of the residuals")
    name, codes, times = _series(model, grouping)
    if time is not None:
        times = read_along(model, time, "time").values
    elif (labels := model.bound.residual_labels) is not None:
        labels.check_order("acf")
    longest = int(np.bincount(codes).max())
    if longest < 2:
        raise LmmError(f"Every level of {name!r} has one row, so there is no lag. Choose another grouping.")
    if max_lag is not None:
        check_count(max_lag, "max_lag", 1)
    lags = _Lags(codes, times, min(longest - 1, max_lag or int(10 * math.log10(longest))))
    found = lags.correlations(fit.solution.normalized_residuals()[None])[0]
    simulated = _simulated(fit.solution, lags)
    centre, reach = simulated.mean(axis=0), ndtri((1 + level) / 2) * simulated.std(axis=0, ddof=1)

    ax, x = axes_or_new(ax), np.arange(1, len(found) + 1)
    edges, style = np.append(x - 0.5, x[-1] + 0.5), {"color": colour(0), "linewidth": 0}
    band = ax.stairs(centre + reach, edges, baseline=centre - reach, fill=True, alpha=0.2, **style)
    band.sticky_edges.y.clear()
    ax.plot(x, found, "o", markersize=5, **style)
    ax.vlines(x, 0, found, color=colour(0))
    ax.axhline(0.0, **GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    within = "" if name is None else f" within {name_of(name)}"
    note = f"The band holds {100 * level:g}% at each lag if the model is right."
    label_axes(ax, f"Lag{within}", "Autocorrelation of normalised residuals", [note])
    return ax


def _series(model: ModelData, grouping: str | None) -> tuple[str | None, Codes, Floats]:
    """The grouping's name and codes, and the times that the model knows."""
    groupings, residual = model_groupings(model), model.design.residual
    serial = None if residual is None else residual.grouping
    groupings.pop("residual_cov", None)  # Its blocks are no series.
    rows = np.arange(model.design.nobs, dtype=np.float64)
    if isinstance(grouping, str):
        model.require_one_level("A plot of autocorrelations", grouping)
    if grouping is None:
        if not groupings:
            return None, np.zeros(len(rows), np.int32), rows
        grouping = max(groupings, key=lambda name: (groupings[name] is serial, groupings[name].num_levels))
    elif not isinstance(grouping, str) or grouping not in groupings:
        names = listing(list(groupings), 10) or "none"
        raise LmmError(f"There is no grouping {show(grouping)}. The model has {names}.")
    times = None if residual is None else residual.times
    return grouping, groupings[grouping].codes, rows if times is None else times


class _Lags:
    """The pairs of rows of one series that are 1, 2, ... places apart."""

    def __init__(self, codes: Codes, times: Floats, most: int) -> None:
        self._order = np.lexsort((times, codes))
        self._codes, self._most = codes[self._order], most

    def correlations(self, residuals: Floats) -> Floats:
        """For each row of `residuals`, the mean product at each lag over the mean square."""
        ordered = residuals[:, self._order]
        means = np.empty((len(ordered), self._most))
        for lag in range(1, self._most + 1):
            is_pair = self._codes[lag:] == self._codes[:-lag]
            products = np.einsum(
                "ri,ri,i->r", ordered[:, lag:], ordered[:, :-lag], is_pair.astype(np.float64)
            )
            means[:, lag - 1] = products / is_pair.sum()
        return np.asarray(means / np.mean(ordered**2, axis=1, keepdims=True))


def _simulated(solution: Solution, lags: _Lags) -> Floats:
    """The autocorrelations of responses from the fit, at its covariances."""
    at_once = max(1, _NUMBERS_SIMULATED // solution.nobs)
    draws = solution.simulate(min(max(at_once, _LEAST_DRAWS), _MOST_DRAWS), seed=0)
    blocks = (draws[first : first + at_once] for first in range(0, len(draws), at_once))
    return np.vstack([lags.correlations(solution.normalized_residuals(Y.T).T) for Y in blocks])
