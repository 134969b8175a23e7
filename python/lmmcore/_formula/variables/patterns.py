"""The regular expressions of grepl(), sub() and gsub()."""

from __future__ import annotations

import re

from ..._errors import LmmError
from ..._wording import show
from .arguments import flag

# Parts of R's regular expressions that Python's would take for something else without a word.
_READ_OTHERWISE = ("[:", "\\\\", "\\<", "\\>")
_LONGEST_LABEL = 100_000


def compiled(pattern: str, fixed: bool, ignore_case: bool) -> re.Pattern[str]:
    """A `fixed` one is plain text."""
    if not flag(fixed, "fixed") and any(sign in pattern for sign in _READ_OTHERWISE):
        raise LmmError(
            "the pattern is read by Python's re. Write [0-9] for [[:digit:]], \\b for \\<, and single "
            "backslashes."
        )
    try:
        return re.compile(re.escape(pattern) if fixed else pattern, re.I * flag(ignore_case, "ignore.case"))
    except (re.error, RecursionError, OverflowError) as error:
        raise LmmError(f"{show(pattern)} is no regular expression ({error}). See fixed=TRUE.") from None


def substituted(labels: list[str], pattern: re.Pattern[str], replacement: object, most: int) -> list[str]:
    """With the first `most` matches in each replaced, or all for 0."""
    if not isinstance(replacement, str) or "\\\\" in replacement:
        raise LmmError("the replacement must be text in quotes, with single backslashes.")
    longest = max(map(len, labels), default=0) + 1
    # Each place may match, and a reference to a group may repeat the whole label.
    if longest * (len(replacement) + replacement.count("\\") * longest) > _LONGEST_LABEL:
        raise LmmError(f"a label could grow beyond {_LONGEST_LABEL:,} characters. Compute it beforehand.")
    try:
        return [pattern.sub(replacement, label, most) for label in labels]
    except (re.error, IndexError) as error:
        raise LmmError(f"{show(replacement)} cannot replace a match ({error}).") from None
