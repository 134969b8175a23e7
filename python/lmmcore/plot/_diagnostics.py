"""Checks of the model's assumptions: residuals against fitted values, their spread, and normality."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._common.types import Floats, Mask
from .._errors import LmmError
from .._fit import Fit
from .._formula.tables.libraries import ColumnLike
from .._results.residual_structure import scaled_residuals
from .._wording import count
from ._canvas import GUIDE, axes_or_new, check_arguments, colour, setting, size_in_points
from ._labelling import label_axes, name_dates, name_levels
from ._reading import Along, Effect, read_along, read_effect
from ._text import name_of
from ._thinning import binned_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000
_MOST_MEANS, _MOST_LEVEL_MEANS = 25, 100
_QQ_TAILS, _QQ_BETWEEN = 500, 1000
# A mode with less than this share of its effect's variance is zero but for rounding.
_NO_INFORMATION = 1e-12


@refuses_unknown
def residuals(fit: Fit, x: str | ColumnLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Scaled residuals against the fitted values, with a line through their local means.

    Each residual is divided by the standard deviation of its row's error, which allows for weights and for
    the variances of `residual=`. Over 5,000 rows are drawn as a density, in which a single row still shows.

    Args:
        fit: A fit that has its rows.
        x: In place of the fitted values: the name of a predictor or a grouping, or a number, label
            or date for each row.
        ax: The axes to draw on; by default those of a new figure.
    """
    check_arguments(fit, Fit, "lmm.fit", ax)
    _require_residuals(fit)
    ax = _cloud(scaled_residuals(data_of(fit), fit.solution), _along(fit, x), "Scaled residual", ax)
    ax.axhline(0.0, **GUIDE)
    return ax


@refuses_unknown
def scale_location(fit: Fit, x: str | ColumnLike | None = None, *, ax: Axes | None = None) -> Axes:
    """The square root of each studentized residual's size. The line is level if the variance is as modelled.

    The arguments are those of `residuals`.
    """
    check_arguments(fit, Fit, "lmm.fit", ax)
    (values, kept), along = _studentized(fit), _along(fit, x)
    along = along._replace(values=along.values[kept])
    return _cloud(np.sqrt(np.abs(values)), along, "√|studentized residual|", ax, _exact_rows(kept))


@refuses_unknown
def qq(fit: Fit, grouping: str | None = None, effect: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A normal Q-Q plot of the residuals or of a random effect, with a line through the quartiles.

    Each residual, as in `scale_location`, and each conditional mode is divided by its own standard deviation,
    so that groups of different sizes do not look like heavy tails.
    Of over 2,000 points, the 500 at each end and up to 1,000 between are drawn.

    Args:
        fit: A fit. For the residuals it needs its rows.
        grouping: The grouping whose effect is drawn. With neither this nor `effect`, the residuals are.
        effect: A column of `fit.ranef[grouping]`; by default the first.
        ax: The axes to draw on; by default those of a new figure.
    """
    from scipy.special import ndtri

    check_arguments(fit, Fit, "lmm.fit", ax)
    notes: list[str] = []
    if grouping is None and effect is None:
        values, kept = _studentized(fit)
        label, notes = "Studentized residual", _exact_rows(kept)
    else:
        chosen = read_effect(fit, grouping, effect)
        values, label = _standardised(chosen), f"Standardised mode ({chosen.label})"
        if left_out := len(chosen.modes) - len(values):
            notes.append(f"Left out for lack of information on this effect: {count(left_out, 'group')}.")
    size, values = len(values), np.sort(values)
    shift = 3 / 8 if size <= 10 else 1 / 2  # as R's ppoints
    normal = ndtri((np.arange(size) + 1 - shift) / (size + 1 - 2 * shift))
    shown = np.ones(size, bool)
    if size > 2 * _QQ_TAILS + _QQ_BETWEEN:
        shown[_QQ_TAILS:-_QQ_TAILS] = False
        shown[np.searchsorted(normal, np.linspace(normal[_QQ_TAILS], normal[-_QQ_TAILS], _QQ_BETWEEN))] = True
        notes.append(f"{shown.sum():,} of {size:,} points, with the {_QQ_TAILS} at each end.")
    low, high = np.quantile(values, [0.25, 0.75])

    ax = axes_or_new(ax)
    ax.plot(
        normal[shown],
        values[shown],
        "o",
        color=colour(0),
        markersize=5 if size <= 100 else 3.5,
        markeredgewidth=0,
    )
    ends = normal[[0, -1]]
    ax.plot(ends, (low + high) / 2 + ends * (high - low) / (2 * ndtri(0.75)), **GUIDE)
    label_axes(ax, "Normal quantile", label, notes)
    return ax


def _require_residuals(fit: Fit) -> None:
    data_of(fit).require_rows("A plot of the residuals")
    if fit.solution.diagnostics.residual_is_zero:
        raise LmmError(
            "The residual variance is zero, so the residuals are only rounding error. Plot the random "
            "effects, with qq(fit, grouping) or caterpillar(fit, grouping)."
        )


def _studentized(fit: Fit) -> tuple[Floats, Mask]:
    """Residuals of one variance, and the rows that they are of."""
    _require_residuals(fit)
    _, values = fit.solution.influence()
    kept = ~np.isnan(values)
    if not kept.any():
        raise LmmError("Every row is fitted exactly, so there is no residual to plot. Use fewer effects.")
    return values[kept], kept


def _exact_rows(kept: Mask) -> list[str]:
    return [] if kept.all() else [f"Left out, as fitted exactly: {count(int((~kept).sum()), 'row')}."]


def _along(fit: Fit, x: str | ColumnLike | None) -> Along:
    return Along("Fitted value", fit.fitted.to_numpy()) if x is None else read_along(data_of(fit), x)


def _standardised(effect: Effect) -> Floats:
    """Var(mode) = Var(b) - Var(b | y), with the fixed effects taken as known (Lange and Ryan 1989)."""
    spread = effect.variances - effect.conditional_variances
    informed = spread > _NO_INFORMATION * effect.variances
    if not informed.any():
        raise LmmError(
            f"The variance of ({effect.label}) is estimated as zero, so all its modes are zero and have no "
            "distribution to plot. Choose another effect."
        )
    return np.asarray(effect.modes[informed] / np.sqrt(spread[informed]))


def _cloud(y: Floats, along: Along, label: str, ax: Axes | None, left_out: Sequence[str] = ()) -> Axes:
    from matplotlib.patheffects import withStroke

    ax, x, notes = axes_or_new(ax), along.values, [*left_out]
    if len(x) <= _MOST_POINTS:
        size, alpha = (4.0, 0.7) if len(x) <= 500 else (2.5, 0.45)
        ax.plot(x, y, "o", color=colour(0), markersize=size, alpha=alpha, markeredgewidth=0)
    else:
        _density(ax, x, y)
        notes.append(f"The density of {len(x):,} rows, shaded on a log scale.")
    if along.levels is None:
        outline = [withStroke(linewidth=3, foreground=ax.get_facecolor())]
        number = min(round(len(x) ** (1 / 3)), _MOST_MEANS)
        means = binned_means(x, y, number)
        marker = "o" if len(means[0]) == 1 else ""
        ax.plot(*means, color=colour(1), linewidth=2, marker=marker, path_effects=outline)
    else:
        if len(along.levels) <= _MOST_LEVEL_MEANS:
            ax.plot(*binned_means(x, y, len(along.levels)), "D", color=colour(1), markersize=4)
        notes += name_levels(ax, along.levels)
    if along.is_date:
        name_dates(ax)
    label_axes(ax, name_of(along.name), label, notes)
    return ax


def _density(ax: Axes, x: Floats, y: Floats) -> None:
    """Hexagons from a tint of the first colour, for one row, towards the colour of text."""
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgb

    own, paper, ink = (
        np.array(to_rgb(each)) for each in (colour(0), ax.get_facecolor(), setting("text.color"))
    )
    shades = LinearSegmentedColormap.from_list(
        "rows", [0.45 * own + 0.55 * paper, own, 0.3 * own + 0.7 * ink]
    )
    width, height = size_in_points(ax)
    grid = max(int(width / 4.5), 10), max(int(height / 4.5 / np.sqrt(3)), 6)
    ax.hexbin(x, y, gridsize=grid, mincnt=1, cmap=shades, norm=LogNorm(vmin=1), linewidths=0.2)
