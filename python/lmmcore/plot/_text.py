"""Names and labels from the data as literal text: never mathtext or TeX, and in a font that has them."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, zip_longest
from typing import TYPE_CHECKING

import pandas as pd

from .._labels import Labels
from .._wording import printable
from ._canvas import font_points, setting, size_in_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

# In ems.
_LABEL_WIDTHS, _NAME_WIDTH = (7.0, 25.0), 30.0


def labels_of(values: pd.Index | Labels, ax: Axes) -> list[str]:
    """Entries of an index or an array, shortened to suit the size of the axes. Colons join an interaction."""
    index = values if isinstance(values, pd.Index) else pd.Index(values, tupleize_cols=False)
    parts = [index.get_level_values(depth) for depth in range(index.nlevels)]
    texts = [part.astype(str) if part.dtype.kind in "mM" else map(str, part) for part in parts]
    whole = [printable(":".join(each)) for each in zip(*texts, strict=True)]
    least, most = _LABEL_WIDTHS
    ems = min(max(0.65 * min(size_in_points(ax)) / font_points("medium"), least), most)
    short = [_shortened(text, ems) for text in whole]
    # Those that have become the same skip to where they differ.
    alike: dict[str, set[str]] = {}
    for text, label in zip(whole, short, strict=True):
        alike.setdefault(label, set()).add(text)
    for number, (text, label) in enumerate(zip(whole, short, strict=True)):
        if len(alike[label]) > 1:
            columns = enumerate(zip_longest(*alike[label]))
            start = next(at for at, characters in columns if len(set(characters)) > 1)
            short[number] = _shortened(f"{text[:3]}…{text[max(start - 4, 3) :]}", 1.3 * ems)
    return short


def name_of(name: str) -> str:
    """A column's or a parameter's name, short enough for the label of an axis."""
    return _shortened(printable(name), _NAME_WIDTH)


def _shortened(text: str, ems: float) -> str:
    """Without its middle, if it is wider."""
    if width_in_ems(text) <= ems:
        return text
    head, tail = (
        sum(width <= (ems - 1) / 2 for width in accumulate(map(width_in_ems, each)))
        for each in (text, text[::-1])
    )
    return f"{text[:head]}…{text[-tail:]}"


def width_in_ems(text: str) -> float:
    """A generous estimate, which needs no renderer."""
    return sum(1.0 if unicodedata.east_asian_width(each) in "WF" else 0.62 for each in text)


def escaped(text: str) -> str:
    """What Matplotlib draws as `text`. Unlike `parse_math=False`, it also holds on axes that share ticks."""
    return text.replace("$", r"\$") if setting("text.parse_math") else text


def write(artist: Text, text: str) -> None:
    """Make an artist show exactly this text."""
    artist.set_text(escaped(text))
    keep_literal([artist], [text])


def keep_literal(artists: Iterable[Text], texts: Sequence[str]) -> None:
    """Turn TeX off for the artists, and add installed fonts for what theirs lack of these texts."""
    from matplotlib.font_manager import findfont

    unusual = frozenset(each for text in texts for each in text if not each.isascii())
    for artist in artists:
        artist.set_usetex(False)
        if unusual and (more := _families_for(unusual, findfont(artist.get_fontproperties()))):
            artist.set_fontfamily([*artist.get_fontfamily(), *more])


@lru_cache(maxsize=256)
def _families_for(characters: frozenset[str], own_font: str) -> tuple[str, ...]:
    from matplotlib.font_manager import fontManager

    missing, families = _lacking(own_font, characters), []
    # Last Resort has a box for every character.
    upright = [
        font
        for font in fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400)
        and "lastresort" not in font.name.lower().replace(" ", "")
    ]
    for font in sorted(upright, key=lambda font: ("Sans" not in font.name, font.name)):
        if missing and (left := _lacking(font.fname, missing)) != missing:
            missing = left
            families.append(font.name)
    return tuple(families)


def _lacking(path: str, characters: frozenset[str]) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(str(path))
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may be out of date.
        return characters
    return frozenset(each for each in characters if not font.get_char_index(ord(each)))
