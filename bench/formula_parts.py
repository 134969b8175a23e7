"""The parts of a workload's formula, for tools that take no lme4 formula."""

from __future__ import annotations

import re
from typing import NamedTuple

_RANDOM_TERM = re.compile(r" \+ \(1((?: \+ \w+)*) \| (\w+)\)")


class FormulaParts(NamedTuple):
    response: str
    fixed: str
    slopes: dict[str, list[str]]  # by grouping; each also has an intercept


def split(formula: str) -> FormulaParts:
    """Reads only the spelling of the workloads: `y ~ fixed + (1 + a + b | g) + ...`."""
    response, fixed = _RANDOM_TERM.sub("", formula).split(" ~ ")
    if "|" in fixed:
        raise ValueError(f"Random terms must be spelt (1 + a + b | g), unlike those left in {fixed!r}.")
    slopes = {group: names.split(" + ")[1:] for names, group in _RANDOM_TERM.findall(formula)}
    return FormulaParts(response, fixed, slopes)
