"""Marginal means with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._errors import LmmError
from .._inference.means import MarginalMeans
from .._wording import count
from ._canvas import axes_or_new, check_arguments, colour
from ._labelling import add_legend, label_axes, name_levels
from ._reading import response_name
from ._text import labels_of, name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES = 10
_MARKERS = "osD^vP<X>*"
# Beyond this many means, marks are small.
_MANY = 60


@refuses_unknown
def marginal_means(means: MarginalMeans, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The means and intervals of `means.table()`: the first column of `by` along x, the others as series.

    A factor gets points and bars. A covariate with several values in `at` gets a line and a band. Of more
    than ten series the first ten are drawn.

    Args:
        means: The result of `Fit.marginal_means` or `Fit.marginal_slopes`.
        level: The coverage of each interval. They are not adjusted for their number.
        ax: The axes to draw on; by default those of a new figure.
    """
    check_arguments(means, MarginalMeans, "fit.marginal_means", ax)
    table, (model, solution, by, is_discrete, slope_in) = means.table(level=level), data_of(means)
    if (num_unknown := int(table["estimate"].isna().sum())) == len(table):
        raise LmmError(
            "None of the means is estimable. Leave out empty cells with at=, or simplify the model."
        )
    notes = [f"Not estimable, and left out: {count(num_unknown, 'mean')}."] if num_unknown else []
    levels = table.index.get_level_values(0).unique()
    num_series = len(table) // len(levels)
    num_drawn = min(num_series, _MOST_SERIES)
    if num_drawn < num_series:
        notes.append(f"The first {num_drawn} of {num_series:,} series; choose others with at=.")
    is_covariate = len(levels) > 1 and not is_discrete[0]
    x = levels.to_numpy(float) if is_covariate else np.arange(len(levels), dtype=float)
    order = np.argsort(x)
    cells = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(levels), num_series, 3)[order]

    ax, lines = axes_or_new(ax), []
    size, width = (5.0, 1.5) if len(levels) * num_drawn <= _MANY else (2.0, 0.6)
    for number in range(num_drawn):
        (estimate, lower, upper), own = cells[:, number].T, colour(number)
        if is_covariate:
            at, marker = x[order], _MARKERS[number] if len(x) < 10 else ""
            ax.fill_between(at, lower, upper, color=own, alpha=0.2, linewidth=0)
            lines += ax.plot(at, estimate, color=own, marker=marker, markersize=4)
        else:
            at = x + (number - (num_drawn - 1) / 2) * min(0.1, 0.6 / num_drawn)
            ax.vlines(at, lower, upper, color=own, linewidth=width)
            style = _MARKERS[number] + ("-" if num_series > 1 else "")
            lines += ax.plot(at, estimate, style, color=own, markersize=size, linewidth=width / 2)
    if not is_covariate:
        notes += name_levels(ax, levels)
    if isinstance(table.index, pd.MultiIndex):
        labels = labels_of(table.index[:num_drawn].droplevel(0), ax)
        add_legend(ax, lines, labels, name_of(":".join(by[1:])), loc="upper left", bbox_to_anchor=(1, 1))
    response = response_name(model, solution)
    what = f"Mean {response}" if slope_in is None else f"Slope of {response} in {name_of(slope_in)}"
    label_axes(ax, name_of(by[0]) if by else "", f"{what}, with {100 * level:g}% intervals", notes)
    return ax
