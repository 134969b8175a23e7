"""Titles, ticks, legends and the names of lines, as far as they fit."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.types import AnyArray, Floats
from .._labels import Labels
from ._canvas import font_points, setting, size_in_points
from ._text import escaped, keep_literal, labels_of, width_in_ems, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.transforms import Transform

# The distance between lines of text, in ems.
LINE_HEIGHT = 1.2


def label_axes(ax: Axes, x: str, y: str, notes: Sequence[str] = ()) -> None:
    """The notes are sentences on what is shown. They go under any title that the axes have."""
    width, height = size_in_points(ax)
    write(ax.xaxis.label, _wrapped(x, 0.8 * width, setting("axes.labelsize")))
    write(ax.yaxis.label, _wrapped(y, height, setting("axes.labelsize")))
    if notes:
        text, title = _wrapped(" ".join(notes), width, "small"), ax.get_title()
        artist = ax.set_title(f"{title}\n{escaped(text)}" if title else escaped(text), fontsize="small")
        keep_literal([artist], [text])


def _wrapped(text: str, points: float, size: str | float) -> str:
    columns = len(text) * 1.1 * points / font_points(size) / max(width_in_ems(text), 1.0)
    return textwrap.fill(text, max(int(columns), 20), break_on_hyphens=False)


def name_ticks(axis: Axis, positions: AnyArray, labels: Sequence[str], **style: Any) -> None:
    """Put these labels, and no others, on an axis."""
    axis.set_ticks(positions, [escaped(label) for label in labels], **style)
    axis.set_ticks([], minor=True)
    keep_literal([tick.label1 for tick in axis.get_major_ticks()], labels)


def name_levels(ax: Axes, levels: pd.Index | Labels) -> list[str]:
    """Label x = 0, 1, ... with a factor's levels, slanted if need be. Returns a note if some do not fit."""
    room = size_in_points(ax)[0] / font_points(setting("xtick.labelsize")) / len(levels)  # in ems
    step = math.ceil(1.5 * LINE_HEIGHT / room)
    positions = np.arange(0, len(levels), step)
    labels = labels_of(levels[positions], ax)
    is_crowded = max(map(width_in_ems, labels)) + 0.5 > room * step
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    name_ticks(ax.xaxis, positions, labels, **(slanted if is_crowded else {}))
    margin = max(0.5, 0.01 * len(levels))
    ax.set_xlim(-margin, len(levels) - 1 + margin)
    return [f"One in {step:,} of the {len(levels):,} levels is named."] if step > 1 else []


def name_dates(ax: Axes) -> None:
    """Label x, which has Matplotlib's numbers for dates."""
    from matplotlib import dates

    locator = dates.AutoDateLocator("UTC", minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, "UTC"))  # type: ignore[no-untyped-call]


def add_legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str = "", **place: Any
) -> None:
    """The handles keep their labels, so that `ax.legend()` can make it again elsewhere."""
    for handle, label in zip(handles, labels, strict=True):
        # Matplotlib leaves out a label that is empty or starts with an underscore.
        handle.set_label(escaped(f" {label}" if label[:1] in ("", "_") else label))
    legend = ax.legend(
        handles=handles, title=escaped(title), fontsize="small", title_fontsize="small", **place
    )
    keep_literal([legend.get_title()], [title])
    for artist, label in zip(legend.get_texts(), labels, strict=True):
        write(artist, label)


def room_for_names(ax: Axes) -> int:
    """How many lines `name_lines` can name."""
    return max(1, int(size_in_points(ax)[1] / (LINE_HEIGHT * font_points("small"))))


def name_lines(ax: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Write each line's label right of the axes, near the height of its last point."""
    ends, size = np.array([line.get_xydata()[-1] for line in lines]), font_points("small")
    leader = {"arrowstyle": "-", "linewidth": 0.6, "linestyle": ":", "relpos": (0, 0.5), "patchA": None}
    for number, (line, label) in enumerate(zip(lines, labels, strict=True)):
        place, colour = partial(_place_of_name, ax, ends, number, size), line.get_color()
        style = {"color": colour, "fontsize": size, "va": "center", "arrowprops": {**leader, "color": colour}}
        write(ax.annotate("", tuple(ends[number]), (0, 0), textcoords=place, **style), label)


def _place_of_name(ax: Axes, ends: Any, number: int, font: float, renderer: Any) -> Transform:
    """Found at each drawing, because a layout or new limits move the lines."""
    from matplotlib.transforms import Affine2D

    box, em = ax.bbox, renderer.points_to_pixels(font)
    wanted = np.nan_to_num((ax.transData.transform(ends)[:, 1] - box.y0) / box.height)
    height = _spread(wanted, LINE_HEIGHT * em / box.height)[number]
    return Affine2D().translate(box.x1 + 1.2 * em, box.y0 + height * box.height)


def _spread(wanted: Floats, gap: float) -> Floats:
    """The nearest places in (0, 1) that keep their order and are `gap` apart.

    Less the gaps they must not fall, which is isotonic regression: max over i <= k of min over j >= k of
    the mean from i to j.
    """
    order, steps = np.argsort(wanted, kind="stable"), np.arange(len(wanted))
    sums = np.append(0.0, np.cumsum(wanted[order] - gap * steps))
    means = (sums[1:] - sums[:-1, None]) / np.maximum(steps - steps[:, None] + 1, 1)
    rising = np.array([means[: k + 1, k:].min(axis=1).max() for k in steps])
    spare = 1 - gap * len(wanted)
    places = gap * steps + (np.clip(rising, gap / 2, gap / 2 + spare) if spare > 0 else (gap + spare) / 2)
    return places[np.argsort(order)]
