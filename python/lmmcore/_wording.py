"""Small pieces of the text of errors and warnings."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


def count(number: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show(value: Any) -> str:
    """A short repr, without NumPy's type names."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    text = repr(value.item() if getattr(value, "shape", None) == () else value)
    return text if len(text) <= 70 else text[:67] + "..."


def listing(values: Sequence[Any], limit: int = 5) -> str:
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
