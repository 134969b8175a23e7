"""Checks for text that does not mean what it seems to. All run on the distinct labels."""

from __future__ import annotations

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from ..._errors import DataWarning, LmmError, warn
from ..._labels import Labels, Lookup, canonical, kind_of_time, spelled
from ..._wording import count, listing
from ..text.syntax import quote
from .values import Categorical

_NUMBER = re.compile(
    r"[<>~=']?\s*\(?[-+−]?[$€£]?\s*(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*[%$€£)-]?|[-+]?[iI]nf"
)
_GAP_MARKERS = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", ".", "-", "--", "?"}
# Unlike "NA" or "none", these are hardly ever the name of anything.
_SURE_GAP_MARKERS = frozenset(["n/a", "N/A", "#N/A", "nan", "NaN", "<NA>", "NaT", "NULL"])
_WITH_UNIT = re.compile(r"[-+−]?\d[\d.,]*\s*([^\d\s.,]{1,12})")
_DATE_OR_TIME = re.compile(
    r"(?:\d{1,4}[-/. ]{1,2}(?:\d{1,2}|[^\W\d]{3,9})[-/. ]\d{2,4}|[^\W\d]{3,9}\.? \d{1,2},? \d{4}|\d{4}-\d\d"
    r"|\d{1,3}:\d\d)(?:[T ,:][\d:.+\-Z ]*)?(?:[AaPp][Mm]|UTC)?"
)
# What cannot be seen goes, and a word processor's quotes and dashes become a keyboard's.
_AS_TYPED = str.maketrans("‘’‚ʼ“”„‐‑‒–—−", "''''\"\"\"------", "\ufeff\u200b\xad")
# Colour codes, HTML, Markdown's emphasis, and all that follows a tab, a line break or a NUL.
_DEBRIS = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+/?>|&nbsp;|\*\*|[\0\t\r\n].*", re.DOTALL)
_DEBRIS_MARKS = "\x1b<&*\0\t\r\n"
_FEW_CODES = 5
_MANY_LEVELS = 20
_SAMPLE = 2_000


def why_not_numeric(factor: Categorical, name: str) -> str:
    """What a non-numeric column holds, and how to make numbers of it."""
    labels = factor.without_unused().levels.tolist()
    if factor.origin == "time":
        return (
            f"{name!r} holds dates or times, which have no natural unit. Derive a number first, as with "
            "(t - t.min()) / pd.Timedelta(days=1)."
        )
    if factor.origin != "text":
        return f"{name!r} is a factor with levels {listing(labels)}. Convert it, as with .astype(float)."
    if disguised := _disguised_numbers(labels[:_SAMPLE]):
        return f"{name!r} holds {disguised}"
    numbers, words = _split(labels)
    if not numbers:
        return f"{name!r} holds text such as {listing(labels, 3)}. Use a numeric column."
    if commas := [label for label in numbers if "," in label]:
        cause = f"with commas, such as {listing(commas, 3)}. Read the file with decimal=',' or thousands=','"
        cause += f", and na_values for {listing(words, 3)}" if words else ""
    elif name in words:
        cause = "beside its own name, as when files are joined with their headers. Drop those rows"
    elif words:
        cause = f"beside {listing(words, 3)}. Mend those entries, or mark them as missing with na_values"
    elif padded := [label for label in numbers if label != label.strip()]:
        cause = (
            f"with spaces, such as {listing(padded, 3)}. Read the file with skipinitialspace=True, or use "
            "pd.to_numeric(column.str.strip())"
        )
    else:
        cause = f"such as {listing(numbers, 3)}. Convert them, as with pd.to_numeric"
    return f"{name!r} holds numbers as text ({count(len(labels), 'distinct value')}), {cause}."


def check_predictor(factor: Categorical, name: str) -> None:
    """Stop a column that was not declared a factor from silently becoming one by accident."""
    if factor.origin not in ("text", "time"):
        return
    declare = f"If the values are categories, write factor({quote(name)})."
    labels = factor.levels[:_SAMPLE].tolist()
    if factor.origin == "time" or (len(labels) > _MANY_LEVELS and _disguised_numbers(labels)):
        raise LmmError(f"{why_not_numeric(factor, name)} {declare}")
    numbers, words = _split(labels)
    gaps = sum(word.strip().lower() in _GAP_MARKERS for word in words)
    if len(numbers) <= max(1, len(words) - gaps):
        if len(factor.levels) > max(_MANY_LEVELS, len(factor.codes) / 2):
            warn(
                f"{name!r} is text with {len(factor.levels):,} distinct values in {len(factor.codes):,} "
                f"rows, such as {listing(labels, 3)}, and each gets a coefficient. Convert it to numbers, "
                f"or write factor({quote(name)}) to confirm.",
                DataWarning,
            )
        return
    if len(labels) > _FEW_CODES or gaps or not all(label.isdigit() for label in numbers):
        raise LmmError(f"{why_not_numeric(factor, name)} {declare}")
    warn(
        f"{name!r} holds digits as text ({listing(labels)}) and is fitted as a factor. "
        f"Convert it for a slope, or write factor({quote(name)}) to confirm.",
        DataWarning,
    )


def check_labels(factor: Categorical, name: str, *, gaps: bool = True) -> None:
    """Warn of levels that are probably another spelling of a level or, with `gaps`, a missing value."""
    if factor.levels.dtype.kind != "O":
        return
    labels = factor.levels.tolist()
    if factor.origin != "text":
        labels = [label for label in labels if isinstance(label, str)]
    # Searching the joined text is much faster than visiting very many labels.
    text = "".join(labels)
    if (
        gaps
        and factor.origin == "text"
        and any(_holds(text, marker) for marker in ("NA", *_SURE_GAP_MARKERS))
    ):
        _warn_of_gap_markers(labels, name)
    is_simple = (
        text.isascii() and not _holds(text, "  ") and not ("." in text and ".\0" in "\0".join([*labels, ""]))
    )
    if not is_simple or len(labels) <= _SAMPLE or _could_clash(text):
        folded = list(map(str.casefold, map(str.strip, labels)) if is_simple else map(_fold, labels))
        if len(set(folded)) < len(labels):
            _warn_of_lookalikes(labels, folded, name)
    if any(mark in text for mark in _DEBRIS_MARKS):
        _warn_of_debris(labels, name)


def bare_label(label: str) -> str:
    """What the labels that `check_labels` would take for one another have in common."""
    return _fold(_DEBRIS.sub("", label.strip()))


def suspect_labels(labels: list[str]) -> list[str]:
    """A few labels on which `check_labels` warns as it would on all."""
    families: dict[str, list[str]] = {}
    for label in labels:
        families.setdefault(bare_label(label), []).append(label)
    clashes = [family[:_FEW_CODES] for family in families.values() if len(family) > 1][:_FEW_CODES]
    markers = {"NA", *_SURE_GAP_MARKERS}
    suspects = [label for family in clashes for label in family] + sorted(markers.intersection(labels))
    word = next((label for label in labels if not label.isdigit() and label not in markers), None)
    return suspects if word is None else [*suspects, word]


class KnownLabels(Lookup):
    """Those of fitted groups, or of `given=` or `known=`."""

    def check_new(self, labels: Labels, name: str, known_as: str = "fitted") -> None:
        """Stop known groups from passing for new ones because of their type or spelling."""
        if not len(new := labels[self.locate(labels) < 0]):
            return
        source = "the fit" if known_as == "fitted" else f"{known_as}="
        new_kinds = {kind_of_time(label) for label in new} - {None}
        if new_kinds and self._kinds_of_time and new_kinds.isdisjoint(self._kinds_of_time):
            raise LmmError(
                f"{name!r} holds {new_kinds.pop()}, but held {next(iter(self._kinds_of_time))} in {source}. "
                f"Convert the column to the type that was {known_as}."
            )
        known = self._by_reading
        twins = [(label, known[key]) for label in new.tolist() if (key := _as_read(label)) in known]
        if retyped := [pair for pair in twins if isinstance(pair[0], str) != isinstance(pair[1], str)]:
            raise LmmError(
                f"{name!r} has labels of another type than in {source}; new and {known_as}: "
                f"{listing(retyped, 3)}. Convert the column to the type that was {known_as}."
            )
        if twins:
            warn(
                f"{name!r} has new labels that differ from {known_as} ones only in case, spaces or "
                f"punctuation: {listing(twins, 3)}. They count as new groups. If they are not, spell them as "
                f"in {source}.",
                DataWarning,
            )

    @cached_property
    def _kinds_of_time(self) -> set[str | None]:
        return {kind_of_time(label) for label in self.among} - {None}

    @cached_property
    def _by_reading(self) -> dict[str, Hashable]:
        return {_as_read(label): label for label in self.among.tolist()}


def _as_read(label: Hashable) -> str:
    """What a label has in common with its own text in a file."""
    text = _fold(label if isinstance(label, str) else spelled(canonical(label)))
    return re.sub(r"(?<=\d)t(?=\d\d:)", " ", text).removesuffix(" 00:00:00") if ":" in text else text


def _fold(label: str) -> str:
    """A label without case, spare spaces, a final stop, and the differences that are hard to see."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_AS_TYPED)
    return " ".join(label.split()).rstrip(".").casefold()


def _warn_of_gap_markers(labels: list[str], name: str) -> None:
    markers = sorted(_SURE_GAP_MARKERS.intersection(labels))
    if "NA" in labels and all(label.isdigit() or label in ("NA", *markers) for label in labels):
        markers.append("NA")
    if markers:
        warn(
            f"{name!r} has labels that look like missing values: {listing(markers)}. Each is fitted as a "
            f"level. Set them to None to leave their rows out, or write factor({quote(name)}) to confirm.",
            DataWarning,
        )


def _warn_of_lookalikes(labels: list[str], folded: list[str], name: str) -> None:
    families: dict[str, list[str]] = {}
    for key, label in zip(folded, labels, strict=True):
        families.setdefault(key, []).append(label)
    clashes = [tuple(sorted(family)) for family in families.values() if len(family) > 1]
    if plain := [family for family in clashes if len({each.strip().lower() for each in family}) == 1]:
        warn(
            f"{name!r} has labels that differ only in case or surrounding spaces: {listing(plain, 3)}. They "
            "are fitted as different levels. If they are the same, clean them with .str.strip().str.lower().",
            DataWarning,
        )
    if len(plain) < len(clashes):
        subtle = [family for family in clashes if len({each.strip().lower() for each in family}) > 1]
        # Escapes show what the eye would miss.
        shown = listing(subtle, 3).encode("ascii", "backslashreplace").decode()
        warn(
            f"{name!r} has labels that differ only in spacing, punctuation or the form of a character: "
            f"{shown}. They are fitted as different levels. If they are the same, respell them with "
            ".replace() or .str.normalize('NFKC').",
            DataWarning,
        )


def _warn_of_debris(labels: list[str], name: str) -> None:
    known = set(labels)
    cleaned = ((label, _DEBRIS.sub("", label.strip()).strip()) for label in labels)
    if twins := [(label, bare) for label, bare in cleaned if bare != label.strip() and bare in known]:
        warn(
            f"{name!r} has labels that are another label plus markup or control characters: "
            f"{listing(twins, 3)}. They are fitted as different levels. If they are the same, clean them.",
            DataWarning,
        )


def _could_clash(text: str) -> bool:
    """For ASCII. False if it has no spaces, and no letter occurs in both cases."""
    if np.frombuffer(text.encode(), np.uint8).min(initial=127) <= ord(" "):
        return True
    return any(letter in text and letter.lower() in text for letter in string.ascii_uppercase)


def _holds(text: str, part: str) -> bool:
    """A search for one character is some thirty times as fast as one for several, and mostly settles it."""
    return all(character in text for character in part) and part in text


def _split(labels: list[str]) -> tuple[list[str], list[str]]:
    """The labels that read as a number in some locale, and the others."""
    numbers: list[str] = []
    words: list[str] = []
    for label in labels:
        (numbers if _NUMBER.fullmatch(label.strip()) else words).append(label)
    return numbers, words


def _disguised_numbers(labels: list[str]) -> str | None:
    """What to say if most labels are dates, times, or numbers with one and the same unit."""
    stripped = [label.strip() for label in labels]
    if len(times := list(filter(_DATE_OR_TIME.fullmatch, stripped))) > len(labels) / 2:
        return (
            f"dates or times as text, such as {listing(times, 3)}. Convert them, as with pd.to_datetime, "
            "and derive a number such as the days since the start."
        )
    units = Counter(match[1] for match in map(_WITH_UNIT.fullmatch, stripped) if match)
    for unit, number in units.most_common(1):
        if number > len(labels) / 2:
            examples = [label for label in stripped if label.endswith(unit)]
            return f"numbers as text with the unit {unit!r}, such as {listing(examples, 3)}. Take it off."
    return None
