"""A formula's `.`, written out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

from ..._errors import LmmError
from .syntax import Node, malformed, names_in, parse_sides, quote


@lru_cache(maxsize=256)
def has_dot(text: str) -> bool:
    """Whether the formula depends on which columns the table has."""
    return "." in text and any(_dots(parse_sides(text)[1]))


def write_out_dot(text: str, columns: Sequence[str]) -> tuple[str, list[str]]:
    """The formula with each `.` replaced, and what it stood for: as in R, all columns but the left side's."""
    left, right = parse_sides(text)
    responses = set(names_in([] if left is None else [left]))
    if "." in responses:
        raise LmmError("'.' stands for columns only on the right side. Name the response.")
    others = [name for name in columns if name not in responses]
    places = sorted(dot.position for dot in _dots(right))
    if not others or "" in others:
        problem = "a column has no name, as a saved index has none" if others else "there is no other column"
        raise malformed("the formula", text, places[0], f"'.' stands for all other columns, but {problem}.")
    written = f"({' + '.join(map(quote, others))})"
    pieces = [text[start + 1 : end] for start, end in zip([-1, *places], [*places, len(text)], strict=True)]
    return written.join(pieces), others


def _dots(node: Node) -> Iterator[Node]:
    """Inside a function a sum is arithmetic, so only a call that holds a random term is searched."""
    if node.text == ".":
        yield node
    for arg in node.args:
        if node.kind != "call" or (arg.kind, arg.value) == ("infix", "|"):
            yield from _dots(arg)
