"""The profile of the likelihood in one parameter."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from .._common.checks import tail_of
from .._common.keywords import refuses_unknown
from .._errors import LmmError
from .._fit import Fit
from .._wording import show
from ._canvas import GUIDE, axes_or_new, check_arguments, colour
from ._labelling import label_axes
from ._text import name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The curve goes this much higher than the interval's limits.
_BEYOND = 0.6


@refuses_unknown
def profile(
    fit: Fit, parameter: str, *, level: float = 0.95, criterion: str = "ml", ax: Axes | None = None
) -> Axes:
    """The square root of the ML deviance's rise along one parameter, with its profile interval.

    The curve is a symmetric V where a Wald interval would be right. Drawing it takes some 40 refits.

    Args:
        fit: A REML or ML fit that has its rows.
        parameter: A row of `fit.confint()`, such as `"Days"`, `"sd(Days | Subject)"` or `"sigma"`.
        level: The coverage of the interval.
        criterion: As in `Fit.confint`.
        ax: The axes to draw on; by default those of a new figure.
    """
    check_arguments(fit, Fit, "lmm.fit", ax)
    if not isinstance(parameter, str):
        raise LmmError(
            f"parameter must be one name from fit.confint(), not {show(parameter)}. Give each its own axes."
        )
    if parameter in fit.aliased:
        raise LmmError(f"{parameter!r} is aliased, so it has no estimate and no profile. Choose another.")
    height = -NormalDist().inv_cdf(tail_of(level))
    curve = fit.profile(
        parameter, level=min(2 * NormalDist().cdf(height + _BEYOND) - 1, 1 - 1e-16), criterion=criterion
    )
    if curve.empty:
        raise LmmError(
            f"There is no profile of {parameter!r} to plot; the warning before this says why. "
            "Use confint(method='bootstrap') for its interval."
        )
    limits = fit.confint(method="profile", level=level, parameters=parameter, criterion=criterion).to_numpy()[
        0
    ]
    values, rises = curve["value"].to_numpy(), np.abs(curve["zeta"].to_numpy())

    ax = axes_or_new(ax)
    ax.plot(values, rises, color=colour(0), marker=".")
    ax.axhline(height, **GUIDE)
    if not np.isnan(limits).any():
        ax.plot(np.clip(limits, values[0], values[-1]), [height, height], color=colour(1), linewidth=2.5)
    ax.set_ylim(bottom=-0.02 * height)
    lower, upper = _distinct_digits(*limits)
    note = f"{100 * float(level):g}% interval: {lower} to {upper}"
    what = "deviance" if criterion.lower() == "ml" else "REML criterion"
    label_axes(ax, name_of(parameter), f"√(rise in {what})", [note])
    return ax


def _distinct_digits(lower: float, upper: float) -> tuple[str, str]:
    """With enough digits to give their distance to about three."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = 3 + (max(0, int(np.ceil(np.log10(size / width)))) if 0 < width < np.inf else 0)
    return f"{lower:.{digits}g}", f"{upper:.{digits}g}"
