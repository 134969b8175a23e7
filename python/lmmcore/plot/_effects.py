"""The caterpillar plot."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.checks import tail_of
from .._common.keywords import refuses_unknown
from .._common.types import Positions
from .._fit import Fit
from ._canvas import GUIDE, axes_or_new, check_arguments, colour, font_points, setting, size_in_points
from ._labelling import LINE_HEIGHT, label_axes, name_ticks
from ._reading import read_effect
from ._text import labels_of, name_of, write
from ._thinning import evenly_spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN, _SPREAD, _TAILS = 300, 100, 10
# A new figure grows to name this many groups.
_MOST_NAMED, _INCHES_A_NAME = 60, 0.15
_SMALLEST_FONT = 6.5
_EXTREMES_NAMED, _POINTS_FOR_AN_EXTREME = 3, 80


@refuses_unknown
def caterpillar(
    fit: Fit,
    grouping: str | None = None,
    effect: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The conditional modes of one random effect in order, with intervals from `Fit.ranef_cov`.

    Where the groups' names do not fit, the axis shows ranks and only the extremes are named. Of more than
    300 groups, a line joins all modes, and the 10 at each end and 100 evenly spaced ranks get
    intervals.

    Args:
        fit: A fit with a random term.
        grouping: A key of `fit.ranef`. It is needed if there are several.
        effect: A column of `fit.ranef[grouping]`; by default the first.
        level: The coverage of each interval, with the fixed effects and covariances taken as known.
        ax: The axes to draw on; by default those of a new figure.
    """
    check_arguments(fit, Fit, "lmm.fit", ax)
    quantile = -NormalDist().inv_cdf(tail_of(level))
    chosen = read_effect(fit, grouping, effect)
    size, order, notes = len(chosen.modes), np.argsort(chosen.modes, kind="stable"), []
    ranks = np.arange(size)
    if size > _MOST_DRAWN:
        ranks = evenly_spaced(size, _SPREAD, tails=_TAILS)
        notes.append(f"Intervals for {len(ranks)} of {size:,} groups, with the {_TAILS} at each end.")
    if is_constant := not chosen.variances.any():
        notes.append("The variance of this effect is estimated as zero.")
    modes = chosen.modes[order[ranks]]
    reach = quantile * np.sqrt(chosen.conditional_variances[order[ranks]])

    ax = axes_or_new(ax, least_inches_high=1 + _INCHES_A_NAME * size if size <= _MOST_NAMED else 0)
    room = size_in_points(ax)[1] / (size + 1) / LINE_HEIGHT  # the largest font in which all names fit
    is_named = room >= _SMALLEST_FONT and len(ranks) == size
    thin: dict[str, Any] = {} if is_named else {"linewidth": 0.7, "alpha": 0.6}
    ax.hlines(ranks + 1, modes - reach, modes + reach, color=colour(0), **thin)
    ax.plot(modes, ranks + 1, "o", color=colour(0), markersize=4.5 if is_named else 2.5)
    if len(ranks) < size:
        ax.plot(chosen.modes[order], np.arange(size) + 1, color=colour(0), linewidth=1)
    ax.axvline(0.0, **GUIDE)
    name = name_of(chosen.grouping)
    if is_named:
        font = min(room, font_points(setting("ytick.labelsize")))
        name_ticks(ax.yaxis, ranks + 1, labels_of(chosen.levels[order], ax), fontsize=font)
        ax.set_ylim(0.25, size + 0.75)
    else:
        name = f"Rank of {name}"
        ax.locator_params(axis="y", integer=True)
        if not is_constant:
            _name_extremes(ax, chosen.levels, order)
    label_axes(ax, f"Mode ({chosen.label}), with {100 * float(level):g}% intervals", name, notes)
    return ax


def _name_extremes(ax: Axes, levels: pd.Index, order: Positions) -> None:
    """In the two corners that the sorted modes leave empty."""
    number = min(_EXTREMES_NAMED, max(int(size_in_points(ax)[1] / _POINTS_FOR_AN_EXTREME), 1))
    labels = labels_of(levels[np.append(order[::-1][:number], order[:number])], ax)
    corners = (("Highest:", 0.02, 0.98, "left", "top"), ("Lowest:", 0.98, 0.02, "right", "bottom"))
    for (title, x, y, ha, va), names in zip(corners, (labels[:number], labels[number:]), strict=True):
        artist = ax.text(x, y, "", transform=ax.transAxes, ha=ha, va=va, fontsize="small")
        write(artist, "\n".join([title, *names]))
