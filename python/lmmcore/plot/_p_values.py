"""Many p-values against those that chance would give."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.checks import real_array
from .._common.keywords import refuses_unknown
from .._common.types import Floats
from .._errors import LmmError
from .._wording import count
from ._canvas import GUIDE, axes_or_new, check_arguments, colour
from ._labelling import label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST, _OTHERS = 1000, 1000


@refuses_unknown
def p_values(p: pd.DataFrame | ArrayLike, *, ax: Axes | None = None) -> Axes:
    """A Q-Q plot of p-values against the uniform law, as -log10, with a 95% band for each point.

    The band is for independent tests. The title gives the inflation factor: the median of the tests'
    chi-squared statistics over that of chance. Of over 2,000 points, the 1,000 smallest p-values and up to
    1,000 others are drawn.

    Args:
        p: The table of `Fit.scan`, or a vector of p-values, such as that of a test in `fit_many`. NaN is left
            out.
        ax: The axes to draw on; by default those of a new figure.
    """
    from scipy.special import betaincinv, chdtri

    check_arguments(p, object, "", ax)
    given = _read_p_values(p)
    values = np.sort(given[~np.isnan(given)])
    size, ranks = len(values), np.arange(1, len(values) + 1)
    notes = [f"Inflation factor {chdtri(1, np.median(values)) / chdtri(1, 0.5):.3f}."]
    if size > _SMALLEST + _OTHERS:
        ranks = np.union1d(ranks[:_SMALLEST], np.geomspace(_SMALLEST, size, _OTHERS).round().astype(np.intp))
        notes.append(f"{len(ranks):,} of {size:,} points, with the {_SMALLEST:,} smallest.")
    if size < len(given):
        notes.append(f"Left out for lack of a p-value: {count(len(given) - size, 'test')}.")
    least = np.finfo(np.float64).tiny
    if values[0] < least:
        notes.append(f"Drawn at the limit of double precision: {count(int((values < least).sum()), 'test')}.")
    # The k-th smallest of n uniform numbers has the law Beta(k, n + 1 - k).
    expected, low, high = (-np.log10(betaincinv(ranks, size + 1 - ranks, q)) for q in (0.5, 0.975, 0.025))

    ax = axes_or_new(ax)
    ax.fill_between(expected, low, high, color=GUIDE["color"], alpha=0.2, linewidth=0)
    observed = -np.log10(np.maximum(values[ranks - 1], least))
    ax.plot(expected, observed, "o", color=colour(0), markersize=3.5, markeredgewidth=0)
    ax.plot([0, expected[0]], [0, expected[0]], **GUIDE)
    label_axes(ax, "Expected -log10(p)", "Observed -log10(p)", notes)
    return ax


def _read_p_values(p: pd.DataFrame | ArrayLike) -> Floats:
    if isinstance(p, pd.DataFrame) and "p" not in p:
        raise LmmError("The table has no column 'p'. Give the result of Fit.scan, or one column of p-values.")
    values = real_array(p["p"] if isinstance(p, pd.DataFrame) else p, "p").astype(np.float64)
    if values.ndim != 1 or np.isnan(values).all() or ((values < 0) | (values > 1)).any():
        raise LmmError("p must be a vector of p-values, from 0 to 1, and not all NaN.")
    return values
