"""Small pieces of the text of errors and warnings."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Control characters, line separators, overrides of the direction of writing, and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """One line that a terminal shows and does not obey: what it would act on is spelled as an escape."""
    return _UNPRINTABLE.sub(lambda match: repr(match[0])[1:-1], text)


def printable_lines(text: str) -> str:
    """The same for each line. It suits pandas' tables, in which only tabs and line ends are escaped."""
    return "\n".join(map(printable, text.split("\n")))


def count(number: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(value: Any) -> str:
    """A short repr, without NumPy's type names."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    text = repr(value.item() if getattr(value, "shape", None) == () else value)
    return text if len(text) <= 70 else text[:67] + "..."


def listing(values: Sequence[object], limit: int = 5) -> str:
    """The first few values, and how many more there are."""
    shown = ", ".join(show(value) for value in values[:limit])
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known name; empty if none is near."""
    match = nearest(name, known)
    return "" if match is None else f" Did you mean {match!r}?"
