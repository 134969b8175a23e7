"""The text of `residual=`. Nothing here depends on data."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from ..._errors import LmmError
from ..._wording import show
from .syntax import Node, check_length, malformed, names_in, parse_expression

_CORRELATIONS = ("ar1", "cs", "toep", "us")
_FORMS = "'ar1(time | g)', 'cs(visit | g)', 'toep(visit | g)', 'us(visit | g)', 'by(f)', or two with '+'"


class ResidualFormula(NamedTuple):
    """A parsed `residual=`. `time` is None for `cs(1 | g)`, and without a correlation."""

    text: str
    structure: str
    time: Node | None
    groups: tuple[Node, ...]
    strata: tuple[Node, ...]
    num_outer: int = 0  # how many of the groups stand left of a slash

    def columns(self) -> list[str]:
        """The names that it reads."""
        return names_in([*self.groups, *self.strata, *([self.time] if self.time else [])])


def parse_residual(text: object) -> ResidualFormula:
    """Or an LmmError that lists the forms."""
    if not isinstance(text, str) or not text.strip() or "~" in text:
        raise LmmError(f"residual must be text: {_FORMS}. It is {show(text)}.")
    check_length("residual=", text)
    tree = parse_expression(text, partial(malformed, "residual=", text))
    parts = tree.args if tree.kind == "sum" and set(tree.tags) == {"+"} else (tree,)
    calls = {part.value: part.args[0] for part in parts if part.kind == "call" and part.tags == ("",)}
    structures = [name for name in calls if name != "by"]
    if len(calls) < len(parts) or len(structures) > 1 or not set(structures) <= set(_CORRELATIONS):
        raise LmmError(f"residual={show(text)} is not understood. It takes {_FORMS}.")
    strata = _crossed(calls["by"], text) if "by" in calls else ()
    if not structures:
        return ResidualFormula(text, "", None, (), strata)
    structure, bar = structures[0], calls[structures[0]]
    if bar.kind != "infix" or bar.value != "|":
        raise LmmError(f"residual={show(text)} needs a time and a group, as in {structure}(visit | subject).")
    time = None if structure == "cs" and bar.args[0].text == "1" else bar.args[0]
    if time is not None and time.kind not in ("name", "call"):
        raise LmmError(
            f"In residual={show(text)}, put the column of the times left of the bar, in place of {time.text}."
        )
    groups = bar.args[1]
    num_outer = len(_crossed(groups.args[0], text)) if (groups.kind, groups.value) == ("infix", "/") else 0
    return ResidualFormula(text, structure, time, _crossed(groups, text), strata, num_outer)


def _crossed(node: Node, text: str) -> tuple[Node, ...]:
    if node.kind == "infix" and node.value in (":", "/"):
        return _crossed(node.args[0], text) + _crossed(node.args[1], text)
    if node.kind not in ("name", "call"):
        raise LmmError(
            f"In residual={show(text)}, {node.text} is not a column or an interaction such as a:b."
        )
    return (node,)
