"""The axes that a picture is drawn on. Matplotlib is imported only once a picture is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._errors import LmmError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lines to compare with, visible on light and dark backgrounds.
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}


def check_arguments(subject: object, kind: type, source: str, ax: object) -> None:
    """Refuse before any work is done. `subject` must be a `kind`, which is what `source` returns."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            'lmm.plot needs Matplotlib. Install it with: pip install "lmmcore[plot]"', name="matplotlib"
        ) from error
    if not isinstance(subject, kind):
        raise LmmError(f"This plot takes the result of {source}, not a {type(subject).__name__}.")
    if not isinstance(ax, Axes | None):
        raise LmmError(
            f"ax must be one Matplotlib Axes, or None for a new figure, not a {type(ax).__name__}. "
            "Pick one from a grid, as in ax=axes[0]."
        )


def axes_or_new(ax: Axes | None, *, least_inches_high: float = 0.0) -> Axes:
    """Call it after the last refusal, so that an error leaves no empty figure open."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    width, height = setting("figure.figsize")
    return pyplot.figure(figsize=(width, max(height, least_inches_high)), layout="constrained").add_subplot()


def setting(name: Any) -> Any:
    """One of Matplotlib's rcParams."""
    from matplotlib import rcParams

    return rcParams[name]


def colour(number: int) -> Any:
    """One of the style's colours. Unlike `"C0"`, it stays when the figure is drawn under another style."""
    cycle = setting("axes.prop_cycle").by_key().get("color", [setting("lines.color")])
    return cycle[number % len(cycle)]


def size_in_points(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, before any automatic layout."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def font_points(size: str | float) -> float:
    """A font size such as `"small"`, in points."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()
