"""The Lasso's coefficients along its penalty."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._common.keywords import refuses_unknown
from .._lasso import LassoPath
from ._canvas import GUIDE, axes_or_new, check_arguments, colour
from ._labelling import label_axes, name_lines, room_for_names
from ._text import labels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 10


@refuses_unknown
def lasso_path(path: LassoPath, *, ax: Axes | None = None) -> Axes:
    """Each penalised coefficient as the penalty falls, on a log scale.

    The ten that are largest at the least penalty are coloured and named, and any others are grey. Those
    without a penalty, such as the intercept, are left out, as are aliased ones.

    Args:
        path: The result of `lmm.lasso_path`.
        ax: The axes to draw on; by default those of a new figure.
    """
    check_arguments(path, LassoPath, "lmm.lasso_path", ax)
    from matplotlib.collections import LineCollection

    table, penalties = path.coef.loc[:, path.weights.to_numpy() > 0], path.penalties
    coef, notes = table.to_numpy(), []
    ax = axes_or_new(ax)
    by_size = np.argsort(-np.abs(coef[-1]), kind="stable")
    num_named = min(_MOST_NAMED, room_for_names(ax))
    if len(by_size) > num_named:  # Among zeros, none is larger than another.
        num_named = min(num_named, int(np.count_nonzero(coef[-1])))
    named, others = np.split(by_size, [num_named])
    named = np.sort(named)

    if len(penalties) > 1 and penalties[-1] > 0:
        ax.set_xscale("log")
    elif len(penalties) > 1:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(penalties[-2])))
    lines = []
    for number, column in enumerate(named):
        lines += ax.plot(
            penalties, coef[:, column], color=colour(number), marker="." if len(penalties) < 20 else ""
        )
    if len(others):
        curves = [np.column_stack([penalties, coef[:, column]]) for column in others]
        ax.add_collection(LineCollection(curves, colors="0.6", linewidths=0.5, alpha=0.6, zorder=1.9))
        if len(penalties) == 1:
            ax.plot(penalties.repeat(len(others)), coef[0, others], ".", color="0.6", zorder=1.9)
        ax.autoscale_view()
        notes.append(f"Named: the largest {len(named)} of {len(by_size):,} penalised coefficients.")
    ax.axhline(0.0, **GUIDE)
    ax.xaxis.set_inverted(True)
    if lines:
        name_lines(ax, lines, labels_of(table.columns[named], ax))
    label_axes(ax, "Penalty", "Coefficient", notes)
    return ax
