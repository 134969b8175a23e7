"""Formula text to a tree, by R's grammar.

R's grammar, not Python's, because `x^2` is a power, `lambda` and `dose.mg` are names and `|` binds
loosest. Python's spellings are taken where R gives them no meaning. The tree is interpreted, and never
passed to `eval`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

from ..._errors import LmmError
from ..._wording import printable
from .synonyms import PATTERN_FIRST, changes_nothing, function_name, keyword_name, split_method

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
    | (?P<package>(?:base|stats|splines|lme4|MASS|dplyr|tidyr)::)
    | (?P<name>{_NAME}|\\(?=\()) | (?P<quoted>`[^`]+`) | (?P<string>"[^"]*"|'[^']*')
    | (?P<symbol>%in%|%/%|%%|%(?![a-z*]+%)|//|\*\*|\|\||[<>=!]=|[-+*/:^~|&!<>=,()\[\]{{}}])
    | (?P<space>\s+)""",
    re.VERBOSE,
)
_NAME_TAIL = re.compile(r"[\w.]*")
_BINDING = {
    symbol: power
    for power, symbols in enumerate(
        ["| ||", "&", "", "== != < > <= >=", "+ -", "* / // %", "%in% %% %/%", ":", "", "^ **"], start=1
    )
    for symbol in symbols.split()
}
_PREFIX_BINDING = {"!": 3, "-": 9, "+": 9, "~": 9}
_R_OPERATORS = {"**": "^", "//": "%/%", "%": "%%", "~": "!"}
_ORDERS = ("<", ">", "<=", ">=")
_TAKE_LISTS = ("interaction", "ave", ".groupby", "np.column_stack", "np.select")
_KEEP_ORDER = ("c", "cbind", "rbind")
_NO_FUNCTIONS = (
    "a formula defines no functions, but for arithmetic on a group's values and statistics, as in "
    "ave(x, g, FUN=function(v) v - mean(v)). Compute the column first."
)
_PYTHON_WORDS = {"and": "&", "or": "|", "not": "!", "in": "%in%", "if": "ifelse()"}
# What papers and word processors put for the signs of a formula. Full-width forms are found by rule.
_TYPESET = dict(
    zip("\u223c\u02dc\u2223\u2212\u2013\u00d7\u2217\u201c\u201d\u2018\u2019", "~~|--**\"\"''", strict=True)
)
_ADVICE = {"$": "Name a column without its table. ", "#": "A formula has no comments. "}
_CLOSER = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Node:
    """A piece of a formula. `text` is its normal spelling, and the same text means the same thing.

    `value` has R's name for an operator or a function, however it was spelled. `tags` has an entry per
    argument: its keyword or "" in a call, and its sign in a sum.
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
    if "`" in name:
        return f'Q("{name}")' if "'" in name else f"Q('{name}')"
    is_bare = (start := re.match(_NAME, name)) is not None and _name_end(name, start.end()) == len(name)
    return name if is_bare and name not in CONSTANTS and name != "." else f"`{name}`"


def _name_end(text: str, end: int) -> int:
    """A name goes on through the vowel signs, accents and joiners that a regular expression's \\w lacks."""
    while end < len(text) and (f"a{text[end]}".isidentifier() or text[end] in "\u200c\u200d"):
        tail = _NAME_TAIL.match(text, end + 1)
        assert tail is not None
        end = tail.end()
    return end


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


def parse_expression(text: str, complain: Complaint, *, in_call: bool = False) -> Node:
    """The tree of a text without a tilde. `in_call` reads it as an argument, where Python's signs count."""
    return _Parser(text, complain, open_calls=int(in_call)).rest()


def _tokenize(text: str, complain: Complaint) -> list[_Token]:
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            if character in "`'\"":
                raise complain(position, f"this {character} is never closed, or encloses nothing.")
            advice, plain = _ADVICE.get(character, ""), unicodedata.normalize("NFKC", character)
            if (plain := _TYPESET.get(character, plain)) != character and plain.isascii():
                advice = f"Type {plain!r} in its place. "
            raise complain(
                position,
                f"{character!r} has no meaning here. {advice}Put a column name that holds it in "
                "`back-quotes`.",
            )
        end = _name_end(text, match.end()) if match.lastgroup == "name" else match.end()
        if match.lastgroup not in ("space", "package"):
            tokens.append(_Token(str(match.lastgroup), text[position:end], position))
        position = end
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, complain: Complaint, open_calls: int = 0) -> None:
        self.complain = complain
        self.pending = _tokenize(text, complain)[::-1]
        self.nesting = 0
        self.open_calls = open_calls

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
        if token.text == "~" and opener is not None and any(own.text == text for own in self.pending):
            raise self.complain(token.position, f"'~' cannot stand inside '{opener.text}'.")
        if opener is not None and token.text in ("", "~"):
            raise self.complain(opener.position, f"this '{opener.text}' is never closed.")
        if token.text == "[":
            problem = (
                "a formula cannot pick rows, and names a column without its table. Put a column name with "
                "brackets in `back-quotes`."
            )
        elif token.text in _PYTHON_WORDS and self.open_calls + (opener is not None):
            problem = f"'{token.text}' does not work on columns. Write {_PYTHON_WORDS[token.text]}."
        elif token.text == "," and opener is None:
            problem = "',' is not expected here. Give options as arguments of their own, outside the quotes."
        elif token.kind != "symbol" or token.text in _CLOSER:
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
        left = self.suffixed(self.operand())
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
        if token.text in ("%", "//") and not self.open_calls:
            raise self.complain(
                token.position,
                f"'{token.text}' has a meaning only inside I(...). Put a column name that holds it in "
                "`back-quotes`.",
            )
        if token.text == self.next.text == "&":
            raise self.complain(token.position, "'&&' does not work on columns. Write &.")
        is_power = token.text in ("^", "**")
        right = self.expression(_BINDING[token.text] - is_power)
        if token.text in _ORDERS and left.kind == "infix" and left.value in _ORDERS:
            raise self.complain(token.position, "comparisons do not chain. Write (a < x) & (x < b).")
        gap = "" if token.text in ("^", ":") else " "
        text = f"{left.text}{gap}{token.text}{gap}{right.text}"
        return self.branch("infix", _in_r(token), text, [left, right], [])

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
            if (method := split_method(text)) is None:
                return self.call(token)
            return self.call(token._replace(text=method[1]), Node("name", method[0], method[0], position))
        if kind == "name":
            return Node("constant" if text in CONSTANTS else "name", text, text, position)
        if text in _PREFIX_BINDING and (text != "~" or self.open_calls):
            inner = self.expression(_PREFIX_BINDING[text])
            return self.branch("prefix", _in_r(token), text + inner.text, [inner], [])
        if text == "(":
            inner = self.expression()
            if self.next.text == "," and self.open_calls:  # Python's tuple
                self.pending.pop()
                args, keywords, inside = self.arguments(token)
                return self.branch(
                    "list", token, f"({inner.text}, {inside})", [inner, *args], ["", *keywords]
                )
            self.expect(")", token)
            return self.branch("group", token, f"({inner.text})", [inner], [])
        if text == "{":
            args, keywords, inside = self.arguments(token)
            return self.branch("call", token._replace(text="I"), f"{{{inside}}}", args, keywords)
        if text == "[":
            args, keywords, inside = self.arguments(token)
            return self.branch("list", token, f"[{inside}]", args, keywords)
        where = "at the end" if kind == "end" else f"before '{text}'"
        raise self.complain(position, f"a column name or a term is missing {where}.")

    def suffixed(self, node: Node) -> Node:
        """With the methods that follow it, `[, 1]` or `[:, 0]` for a column, and `[t == 0]` for rows."""
        while len(self.pending) > 1 and node.kind != "number":
            token, following = self.next, self.pending[-2].text
            if token.kind == "name" and token.text.startswith(".") and following == "(":
                node = self.call(self.pending.pop(), node)
            elif token.text == "[" and following in (",", ":"):
                del self.pending[-2:]
                if following == ":":
                    self.expect(",", token)
                index = self.expression()
                self.expect("]", token)
                opener = "[," if following == "," else "[:,"
                text = f"{node.text}{opener} {index.text}]"
                node = self.branch("call", token._replace(text=opener), text, [node, index], ["", ""])
            elif token.text == "[" and self.open_calls:
                args, keywords, inside = self.arguments(self.pending.pop())
                node = self.branch("call", token, f"{node.text}[{inside}]", [node, *args], ["", *keywords])
            elif token.text == ".T" and node.kind == "call":
                node = self.branch(
                    "call", self.pending.pop()._replace(text="t"), f"{node.text}.T", [node], [""]
                )
            else:
                break
        return node

    def call(self, token: _Token, owner: Node | None = None) -> Node:
        """A function's call, or that of a method of `owner`, which becomes the first argument."""
        args, keywords, inside = self.arguments(self.pending.pop())
        name, text = function_name(token.text), f"{owner.text if owner else ''}{token.text}({inside})"
        if name == "Q":
            if keywords != [""] or args[0].kind != "string" or not args[0].value:
                raise self.complain(token.position, "Q() takes a column's name in quotes.")
            return Node("name", args[0].value, quote(args[0].value), token.position)
        if name == "function" and len(args) == 1:
            return self.anonymous(token, text, args[0])
        for at in reversed(range(len(args))):
            if keywords[at] and changes_nothing(token.text, keywords[at], args[at].text):
                del args[at], keywords[at]
        if owner is not None:
            args, keywords = [owner, *args], ["", *keywords]
        if name == "np.select" and len({len(arg.args) for arg in args[:2]}) > 1:
            raise self.complain(token.position, "np.select() takes as many choices as conditions.")
        if name in _TAKE_LISTS:
            args, keywords = _spliced(args, keywords)
        if name == ".astype" and keywords == ["", ""]:
            name, args, keywords = function_name(args[1].value), args[:1], [""]
        elif name == ".transform" and keywords == ["", ""] and args[0].value == ".groupby":
            column, *groups = args[0].args
            name, args, keywords = "ave", [column, *groups, args[1]], [*[""] * (len(groups) + 1), "FUN"]
        elif name == "poly" and "degree" in keywords and keywords.count("") > 1:
            name = "polym"
        elif name in (".where", ".mask") and keywords[:2] == ["", ""] and keywords[2:] in ([""], ["other"]):
            order = (1, 0, 2) if name == ".where" else (1, 2, 0)
            name, args, keywords = "ifelse", [args[at] for at in order], [""] * 3
        elif name in PATTERN_FIRST:
            free = (own for own in PATTERN_FIRST[name][:: -1 if owner else 1] if own not in keywords)
            keywords = [keyword or next(free, "") for keyword in keywords]
        elif token.text.endswith(".average") and "weights" in keywords:
            name = "weighted.mean"
        elif name == "ave" and keywords[-1:] == ["FUN"] and args[-1].value == "function" and args[-1].args:
            name, args, keywords = "I", [self.within_groups(args[-1].args[1], args, keywords)], [""]
        elif name in ("==", "!=", *_ORDERS) and keywords == ["", ""]:
            spelled = f"({args[0].text}) {name} ({args[1].text})"
            name, args, keywords = (
                "I",
                [self.branch("infix", token._replace(text=name), spelled, args, [])],
                [""],
            )
        elif name == "%in%" and keywords == ["", ""]:
            return self.branch("infix", token._replace(text=name), text, args, [])
        if keywords[:1] != [""] and "" in keywords and "x" not in keywords and name not in _KEEP_ORDER:
            first = keywords.index("")  # As in R, it is the first argument wherever it stands.
            args.insert(0, args.pop(first))
            keywords.insert(0, keywords.pop(first))
        # A function's name is no column's.
        args = [
            replace(arg, kind="string") if (keyword, arg.kind) == ("FUN", "name") else arg
            for keyword, arg in zip(keywords, args, strict=True)
        ]
        keywords = [keyword_name(name, keyword) for keyword in keywords]
        return self.branch("call", token._replace(text=name), text, args, keywords)

    def anonymous(self, token: _Token, head: str, parameter: Node) -> Node:
        """`function(v) mean(v, na.rm=TRUE)` is a name for `mean`. Any other is left to `within_groups`."""
        body = self.expression()
        if _is_statistic(body, parameter):
            return Node("string", body.value, f"{head} {body.text}", token.position)
        function = token._replace(text="function")
        return self.branch("call", function, f"{head} {body.text}", [parameter, body], ["", ""])

    def within_groups(self, part: Node, args: list[Node], keywords: list[str]) -> Node:
        """A part of the function in ave(): `v - mean(v)` becomes `x - ave(x, g, FUN=mean)`."""
        *columns, function = args
        parameter, token = function.args[0], _Token("name", "ave", part.position)
        if any(keywords[:-1]) or not columns:
            raise self.complain(part.position, _NO_FUNCTIONS)
        start = f"ave({', '.join(own.text for own in columns)}, FUN="
        if part.kind == "number":
            return part
        if part.text == parameter.text:
            return columns[0]
        if _is_statistic(part, parameter):
            statistic = Node("string", part.value, f"'{part.value}'", part.position)
            return self.branch("call", token, f"{start}{statistic.text})", [*columns, statistic], keywords)
        is_arithmetic = part.kind in ("prefix", "infix") and part.value in ("-", "*", "/", "^")
        if not is_arithmetic and part.kind not in ("group", "sum"):
            raise self.complain(part.position, _NO_FUNCTIONS)
        inner = [self.within_groups(own, args, keywords) for own in part.args]
        text = f"{start}function({parameter.text}) {part.text})"
        return self.branch(part.kind, token._replace(text=part.value), text, inner, list(part.tags))

    def arguments(self, opener: _Token) -> tuple[list[Node], list[str], str]:
        args, keywords, spelled = [], [], []
        given: set[str] = set()
        closer = _CLOSER[opener.text]
        more = self.next.text != closer
        self.open_calls += 1
        while more:
            keyword = written = ""
            if self.next.kind in ("name", "quoted", "string") and self.pending[-2].text == "=":
                kind, written, position = self.pending.pop()
                if (keyword := written if kind == "name" else written[1:-1]) in given:
                    raise self.complain(position, f"'{keyword}' is given twice.")
                given.add(keyword)
                self.pending.pop()
            args.append(self.expression())
            keywords.append(keyword)
            spelled.append(f"{written}={args[-1].text}" if written else args[-1].text)
            more = self.next.text == ","
            if more:
                self.pending.pop()
                more = self.next.text != closer
        self.open_calls -= 1
        self.expect(closer, opener)
        return args, keywords, ", ".join(spelled)


def _is_statistic(body: Node, parameter: Node) -> bool:
    """Whether it is a call of the parameter alone, or with na.rm=TRUE."""
    texts = [arg.text for arg in body.args]
    return (
        body.kind == "call"
        and body.tags[1:] in ((), ("na.rm",))
        and texts in ([parameter.text, *option] for option in ([], ["TRUE"], ["T"]))
    )


def _spliced(args: list[Node], keywords: list[str]) -> tuple[list[Node], list[str]]:
    """With the entries of a list as arguments of their own."""
    pairs: list[tuple[Node, str]] = []
    for arg, keyword in zip(args, keywords, strict=True):
        is_list = arg.kind == "list" or (arg.kind == "call" and arg.text.startswith("list("))
        pairs.extend([(each, "") for each in arg.args] if is_list else [(arg, keyword)])
    return [arg for arg, _ in pairs], [keyword for _, keyword in pairs]


def _in_r(operator: _Token) -> _Token:
    return operator._replace(text=_R_OPERATORS.get(operator.text, operator.text))
