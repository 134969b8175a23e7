"""Checks for text that does not mean what it seems to. All run on the distinct labels."""

from __future__ import annotations

import re

import numpy as np

from .._errors import DataWarning, LmmError, warn
from .._wording import count, listing
from .syntax import quote
from .values import Factor

_NUMBER = re.compile(
    r"[<>~=']?\s*\(?[-+−]?[$€£]?\s*(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[%$€£)-]?|[-+]?[iI]nf"
)
_GAP_MARKERS = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", ".", "-", "--", "?"}
_FEW_CODES = 5
_SAMPLE = 2_000


def why_not_numeric(factor: Factor, name: str) -> str:
    """What a non-numeric column holds, and how to make numbers of it."""
    labels = factor.without_unused().levels.tolist()
    if factor.origin == "time":
        return (
            f"{name!r} holds dates or times, which have no natural unit. Derive a number first, as with "
            "(t - t.min()) / pd.Timedelta(days=1)."
        )
    if factor.origin != "text":
        return f"{name!r} is a factor with levels {listing(labels)}. Convert it, as with .astype(float)."
    numbers, words = _split(labels)
    if not numbers:
        return f"{name!r} holds text such as {listing(labels, 3)}. Use a numeric column."
    commas = [label for label in numbers if "," in label]
    if commas:
        cause = f"with commas, such as {listing(commas, 3)}. Read the file with decimal=',' or thousands=','"
        cause += f", and na_values for {listing(words, 3)}" if words else ""
    elif words:
        cause = f"beside {listing(words, 3)}. Mend those entries, or mark them as missing with na_values"
    else:
        cause = f"such as {listing(numbers, 3)}. Convert them, as with pd.to_numeric"
    return f"{name!r} holds numbers as text ({count(len(labels), 'distinct value')}), {cause}."


def check_predictor(factor: Factor, name: str) -> None:
    """Stop a column that was not declared a factor from silently becoming one by accident."""
    if factor.origin not in ("text", "time"):
        return
    declare = f"If the values are categories, write factor({quote(name)})."
    if factor.origin == "time":
        raise LmmError(f"{why_not_numeric(factor, name)} {declare}")
    labels = factor.levels[:_SAMPLE].tolist()
    numbers, words = _split(labels)
    gaps = sum(word.strip().lower() in _GAP_MARKERS for word in words)
    if len(numbers) <= max(1, len(words) - gaps):
        return
    if len(labels) > _FEW_CODES or gaps or not all(label.isdigit() for label in numbers):
        raise LmmError(f"{why_not_numeric(factor, name)} {declare}")
    warn(
        f"{name!r} holds digits as text ({listing(labels)}) and is fitted as a factor. "
        f"Convert it for a slope, or write factor({quote(name)}) to confirm.",
        DataWarning,
    )


def warn_of_lookalikes(factor: Factor, name: str) -> None:
    """Warn of labels that differ only in case or surrounding spaces."""
    if factor.levels.dtype != object:
        return
    labels = factor.levels.tolist()
    if factor.origin != "text":
        labels = [label for label in labels if isinstance(label, str)]
    if len(labels) > _SAMPLE and not _could_clash("".join(labels)):
        return
    folded = list(map(str.casefold, map(str.strip, labels)))
    if len(set(folded)) == len(labels):
        return
    families: dict[str, list[str]] = {}
    for key, label in zip(folded, labels, strict=True):
        families.setdefault(key, []).append(label)
    clashes = [tuple(sorted(family)) for family in families.values() if len(family) > 1]
    warn(
        f"{name!r} has labels that differ only in case or surrounding spaces: {listing(clashes, 3)}. They "
        "are fitted as different levels. If they are the same, clean them with .str.strip().str.lower().",
        DataWarning,
    )


def _could_clash(text: str) -> bool:
    """False for ASCII without spaces in which no letter occurs in both cases."""
    if not text.isascii():
        return True
    seen = np.bincount(np.frombuffer(text.encode(), np.uint8), minlength=128) > 0
    return bool(seen[: ord(" ") + 1].any() or (seen[ord("A") :][:26] & seen[ord("a") :][:26]).any())


def _split(labels: list[str]) -> tuple[list[str], list[str]]:
    """The labels that read as a number in some locale, and the others."""
    numbers: list[str] = []
    words: list[str] = []
    for label in labels:
        (numbers if _NUMBER.fullmatch(label.strip()) else words).append(label)
    return numbers, words
