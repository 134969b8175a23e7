"""Formula text to a tree, by R's grammar.

R's grammar, not Python's, because `x^2` is a power, `lambda` and `dose.mg` are names and `|` binds
loosest. The tree is interpreted, and never passed to `eval`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from ..._errors import LmmError
from ..._wording import printable

_MAX_LENGTH = 250_000
MAX_DEPTH = 60
TOO_DEEP = f"it nests more than {MAX_DEPTH} deep. Simplify it."

# Makes the error for a problem at a position.
Complaint = Callable[[int, str], LmmError]

Kind = Literal["name", "number", "string", "constant", "call", "list", "group", "sum", "prefix", "infix"]

CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NA": float("nan")}

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    | (?P<package>(?:base|stats|splines|lme4)::)
    | (?P<name>{_NAME}) | (?P<quoted>`[^`]+`) | (?P<string>"[^"]*"|'[^']*')
    | (?P<symbol>%in%|%/%|%%|\*\*|\|\||[<>=!]=|[-+*/:^~|&!<>=,()\[\]])
    | (?P<space>\s+)""",
    re.VERBOSE,
)
_BINDING = {
    symbol: power
    for power, symbols in enumerate(
        ["| ||", "&", "", "== != < > <= >=", "+ -", "* /", "%in% %% %/%", ":", "", "^ **"], start=1
    )
    for symbol in symbols.split()
}
_PREFIX_BINDING = {"!": 3, "-": 9, "+": 9}
_CLOSER = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Node:
    """A piece of a formula. `text` is its normal spelling, and the same text means the same thing.

    `tags` has an entry per argument: its keyword or "" in a call, and its sign in a sum.
    """

    kind: Kind
    value: str
    text: str
    position: int
    args: tuple[Node, ...] = ()
    tags: tuple[str, ...] = ()
    depth: int = 0

    @property
    def name(self) -> str:
        """The name in results: a lone column loses its back-quotes."""
        return self.value if self.kind == "name" else self.text

    def walk(self) -> list[Node]:
        """This node and all below it."""
        return [self, *(node for arg in self.args for node in arg.walk())]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def names_in(nodes: Iterable[Node]) -> list[str]:
    """The distinct names that some trees read, in order."""
    return list(dict.fromkeys(part.value for node in nodes for part in node.walk() if part.kind == "name"))


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if re.fullmatch(_NAME, name) and name not in CONSTANTS and name != "." else f"`{name}`"


def malformed(subject: str, text: str, position: int, problem: str) -> LmmError:
    """An error that points at a place in a text."""
    start = max(0, position - 70)
    before, after = (
        printable(re.sub(r"\s", " ", part)) for part in (text[start:position], text[position:][:50])
    )
    return LmmError(
        f"Cannot read {subject} at character {position + 1}: {problem}",
        f"    {before}{after}",
        f"    {' ' * len(before)}^",
    )


def check_length(subject: str, text: str) -> None:
    """Refuse a text that is too long to parse."""
    if len(text) > _MAX_LENGTH:
        raise LmmError(f"{subject} has {len(text):,} characters; shorten it to {_MAX_LENGTH:,} or fewer.")


def parse_sides(formula: str) -> tuple[Node | None, Node]:
    """The trees left and right of the tilde. The left side may be empty."""
    check_length("The formula", formula)
    return _Parser(formula, partial(malformed, "the formula", formula)).sides()


def parse_expression(text: str, complain: Complaint) -> Node:
    """The tree of a text without a tilde."""
    return _Parser(text, complain).rest()


def _tokenize(text: str, complain: Complaint) -> list[_Token]:
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            if character in "`'\"":
                raise complain(position, f"this {character} is never closed, or encloses nothing.")
            raise complain(
                position,
                f"{character!r} has no meaning here. Put a column name that holds it in `back-quotes`.",
            )
        if match.lastgroup not in ("space", "package"):
            tokens.append(_Token(str(match.lastgroup), match.group(), position))
        position = match.end()
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, complain: Complaint) -> None:
        self.complain = complain
        self.pending = _tokenize(text, complain)[::-1]
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.pending[-1]

    def sides(self) -> tuple[Node | None, Node]:
        if all(token.text != "~" for token in self.pending):
            raise self.complain(0, "there is no '~'. Write it as 'y ~ x + (1 | group)'.")
        left = None if self.next.text == "~" else self.expression()
        self.expect("~")
        return left, self.rest()

    def rest(self) -> Node:
        tree = self.expression()
        self.expect("")
        return tree

    def expect(self, text: str, opener: _Token | None = None) -> None:
        token = self.pending.pop()
        if token.text == text:
            return
        if opener is not None and token.text in ("", "~"):
            raise self.complain(opener.position, f"this '{opener.text}' is never closed.")
        if token.kind != "symbol" or token.text in _CLOSER:
            problem = (
                f"an operator such as '+' is missing before {token.text!r}. "
                "Put a column name with spaces, brackets or a leading digit in `back-quotes`."
            )
        elif token.text in _CLOSER.values():
            problem = f"this '{token.text}' closes nothing."
        else:
            problem = f"'{token.text}' is not expected here."
        raise self.complain(token.position, problem)

    def branch(self, kind: Kind, token: _Token, text: str, args: list[Node], tags: list[str]) -> Node:
        depth = 1 + max((arg.depth for arg in args), default=0)
        self.check_depth(depth, token)
        return Node(kind, token.text, text, token.position, tuple(args), tuple(tags), depth)

    def check_depth(self, depth: int, token: _Token) -> None:
        if depth > MAX_DEPTH:
            raise self.complain(token.position, TOO_DEEP)

    def expression(self, floor: int = 0) -> Node:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.nesting += 1
        self.check_depth(self.nesting, self.next)
        left = self.operand()
        while _BINDING.get(self.next.text, 0) > floor:
            left = self.sum(left) if self.next.text in ("+", "-") else self.infix(left)
        self.nesting -= 1
        return left

    def sum(self, first: Node) -> Node:
        # Flat, so that a thousand covariates are not a thousand levels of recursion.
        token, args, signs = self.next, [first], ["+"]
        while self.next.text in ("+", "-"):
            signs.append(self.pending.pop().text)
            args.append(self.expression(_BINDING["+"]))
        rest = "".join(f" {sign} {arg.text}" for sign, arg in zip(signs[1:], args[1:], strict=True))
        return self.branch("sum", token, first.text + rest, args, signs)

    def infix(self, left: Node) -> Node:
        token = self.pending.pop()
        is_power = token.text in ("^", "**")
        right = self.expression(_BINDING[token.text] - is_power)
        gap = "" if token.text in ("^", ":") else " "
        text = f"{left.text}{gap}{token.text}{gap}{right.text}"
        return self.branch("infix", token._replace(text="^") if is_power else token, text, [left, right], [])

    def operand(self) -> Node:
        token = self.pending.pop()
        kind, text, position = token
        if kind == "number":
            return Node("number", text.rstrip("L"), text, position)
        if kind == "string":
            return Node("string", text[1:-1], text if "'" in text[1:-1] else f"'{text[1:-1]}'", position)
        if kind == "quoted":
            return Node("name", text[1:-1], quote(text[1:-1]), position)
        if kind == "name" and self.next.text == "(":
            args, keywords, inside = self.arguments(self.pending.pop())
            return self.branch("call", token, f"{text}({inside})", args, keywords)
        if kind == "name":
            return Node("constant" if text in CONSTANTS else "name", text, text, position)
        if text in _PREFIX_BINDING:
            inner = self.expression(_PREFIX_BINDING[text])
            return self.branch("prefix", token, text + inner.text, [inner], [])
        if text == "(":
            inner = self.expression()
            self.expect(")", token)
            return self.branch("group", token, f"({inner.text})", [inner], [])
        if text == "[":
            args, keywords, inside = self.arguments(token)
            return self.branch("list", token, f"[{inside}]", args, keywords)
        where = "at the end" if kind == "end" else f"before '{text}'"
        raise self.complain(position, f"a column name or a term is missing {where}.")

    def arguments(self, opener: _Token) -> tuple[list[Node], list[str], str]:
        args, keywords, spelled = [], [], []
        given: set[str] = set()
        closer = _CLOSER[opener.text]
        more = self.next.text != closer
        while more:
            keyword = ""
            if self.next.kind == "name" and self.pending[-2].text == "=":
                if self.next.text in given:
                    raise self.complain(self.next.position, f"'{self.next.text}' is given twice.")
                given.add(keyword := self.pending.pop().text)
                self.pending.pop()
            args.append(self.expression())
            keywords.append(keyword)
            spelled.append(f"{keyword}={args[-1].text}" if keyword else args[-1].text)
            more = self.next.text == ","
            if more:
                self.pending.pop()
        self.expect(closer, opener)
        return args, keywords, ", ".join(spelled)
