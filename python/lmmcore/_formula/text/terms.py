"""The terms that a formula stands for, by R's rules and lme4's. Nothing here depends on data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

from ..._common.methods import STRUCTURES
from ..._errors import LmmError
from .membership import Membership, is_call, read_membership, refuse_inside, with_slope
from .syntax import CONSTANTS, MAX_DEPTH, Node, malformed, names_in, parse_sides

_MAX_TERMS = 10_000
_MAX_RANDOM_TERMS = 1_000
# Products that are formed on the way, counting repeats and those that are removed again.
_MAX_STEPS = 1_000_000

# The variables of an interaction, each by its `Node.text`. The intercept is the empty product.
Product = tuple[str, ...]

# Distinct products in order, by their sets of variables: a:b and b:a are one, spelled as it came first.
_Terms = dict[frozenset[str], Product]

_BARS = ("|", "||")
# Operators that mean nothing between terms, and so compute a variable.
_COMPUTING = ("==", "!=", "<", ">", "<=", ">=", "&", "!", "%%", "%/%")


@dataclass(frozen=True)
class RandomTerm:
    """One covariance block: `(effects | grouping)` after `||` and `/` have been expanded."""

    effects: tuple[Product, ...]
    grouping: Product
    name: str  # of the grouping
    structure: str
    hom: bool
    double_bar: Node | None  # the `||` that this block was split from


class GroupedBy(NamedTuple):
    """A grouping's variables with their names, and the positions of its terms among the random terms."""

    variables: Product
    names: tuple[str, ...]
    terms: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula. Variables are referred to by their text, which `nodes` maps to their trees."""

    text: str
    nodes: dict[str, Node]
    response: str | None
    fixed: tuple[Product, ...]
    random: tuple[RandomTerm, ...]
    offsets: tuple[str, ...]
    predictors: tuple[str, ...]  # of the fixed and the random part, but for mmc()
    groupers: tuple[str, ...]  # the variables right of a bar, but for mm()
    removed: tuple[str, ...]  # columns named only after a minus sign
    memberships: dict[str, Membership]  # by the name of the grouping
    caution: str = ""  # what its author may not have meant

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names that the variables read, the response's first."""
        return tuple(names_in(node for node in self.nodes.values() if node.name not in self.removed))

    @cached_property
    def lone_columns(self) -> tuple[str, ...]:
        """Those that are the response or a predictor as they stand."""
        nodes = (self.nodes[key] for key in (self.response, *self.predictors) if key is not None)
        return tuple(node.value for node in nodes if node.kind == "name")

    @cached_property
    def fixed_columns(self) -> dict[str, str]:
        """Those that are a variable of the fixed terms as they stand, each with its variable."""
        return {
            self.nodes[key].value: key for key in variables_of(self.fixed) if self.nodes[key].kind == "name"
        }

    @cached_property
    def inner_columns(self) -> tuple[str, ...]:
        """Those that the fixed terms and the offsets read inside calls such as `log(x)`."""
        nodes = (self.nodes[key] for key in (*variables_of(self.fixed), *self.offsets))
        return tuple(names_in(node for node in nodes if node.kind != "name"))

    @cached_property
    def groupings(self) -> dict[str, GroupedBy]:
        """By name, in order of appearance."""
        found: dict[str, GroupedBy] = {}
        for position, term in enumerate(self.random):
            names = tuple(self.nodes[key].name for key in term.grouping)
            names = (term.name,) if term.name in self.memberships else names
            earlier = found.get(term.name, GroupedBy(term.grouping, names, ()))
            if earlier.variables != term.grouping:
                raise LmmError(f"Two different groupings are both named {term.name!r}. Rename the column.")
            found[term.name] = earlier._replace(terms=(*earlier.terms, position))
        return found

    def name_of(self, product: Product) -> str:
        """The name of a term or a grouping in results."""
        return ":".join([self.nodes[variable].name for variable in product]) or "Intercept"


def variables_of(products: Iterable[Product]) -> tuple[str, ...]:
    """The distinct variables of some terms, in order."""
    return tuple(dict.fromkeys(variable for product in products for variable in product))


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """The terms of a formula, or an LmmError that points at what is wrong with it."""
    left, right = parse_sides(text)
    reader = _Reader(text)
    response = None if left is None else reader.response(left)
    fixed = reader.side(right, top=True)
    predictors = variables_of([*fixed, *(effect for term in reader.random for effect in term.effects)])
    groupers = variables_of(term.grouping for term in reader.random)
    inner = reader.check_memberships(response, fixed) if "mm" in text else {}
    if inner:
        predictors, groupers = (
            tuple(key for key in own if key not in inner) for own in (predictors, groupers)
        )
    if response in predictors or response in groupers or any(response in own for own in inner.values()):
        raise LmmError(f"The response {response!r} is also in a term on the right side. Remove it there.")
    used = {response, *predictors, *groupers}
    removed = tuple(
        node.value for key, node in reader.nodes.items() if node.kind == "name" and key not in used
    )
    random, offsets = tuple(reader.random), tuple(dict.fromkeys(reader.offsets))
    caution = ""
    if _is_bar(right) and predictors:
        caution = (
            f"As in lme4, all of {right.text} is one random term, so it has no fixed slopes. Write "
            f"({right.text}) if that is meant, or else put the fixed terms before it, as in x + (1 | group)."
        )
    return Formula(
        text,
        reader.nodes,
        response,
        fixed,
        random,
        offsets,
        predictors,
        groupers,
        removed,
        reader.memberships,
        caution,
    )


def _single(product: Product) -> _Terms:
    return {frozenset(product): product}


def _union(*parts: _Terms) -> _Terms:
    terms: _Terms = {}
    for part in parts:
        terms |= {key: product for key, product in part.items() if key not in terms}
    return terms


def _ungroup(node: Node) -> Node:
    while node.kind == "group":
        node = node.args[0]
    return node


def _is_bar(node: Node) -> bool:
    return node.kind == "infix" and node.value in _BARS


def _lacks_parentheses(bar: Node) -> bool:
    """`x + 1 | g` and `1 | g + x` would each be one random term, which nobody means."""
    effects, grouping = bar.args
    return grouping.kind == "sum" or (
        effects.kind == "sum" and (effects.tags[-1], effects.args[-1].text) == ("+", "1")
    )


def _computes(node: Node, *, enclosed: bool) -> bool:
    """Whether it is a variable such as `(age > 40)`. Without parentheses it may swallow other terms."""
    if node.kind not in ("infix", "prefix"):
        return False
    if node.value == "%in%":
        return node.args[1].kind == "list" or (node.args[1].kind, node.args[1].value) == ("call", "c")
    is_tight = node.value in ("%%", "%/%") or (
        node.value == "!" and node.args[0].kind in ("name", "call", "group")
    )
    return is_tight or (enclosed and node.value in _COMPUTING)


class _Reader:
    """Expands trees into terms, and collects the variables, random terms and offsets on the way."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.nodes: dict[str, Node] = {}
        self.random: list[RandomTerm] = []
        self.offsets: list[str] = []
        self.groupings: _Terms = {}
        self.memberships: dict[str, Membership] = {}
        self.complain = partial(malformed, "the formula", text)
        self.intercept = True
        self.steps = 0

    def error(self, node: Node, problem: str) -> LmmError:
        return self.complain(node.position, problem)

    def variable(self, node: Node) -> str:
        if node.text == ".":
            raise self.error(node, "'.' cannot stand for columns here. Name the columns.")
        self.nodes.setdefault(node.text, node)
        return node.text

    def response(self, node: Node) -> str:
        if not names_in([node]):
            raise self.error(node, "the response must be a column, or computed from columns.")
        return self.variable(_ungroup(node))

    def side(self, node: Node, *, top: bool) -> tuple[Product, ...]:
        """The terms of a right side or of the left of a bar: the intercept, then by degree."""
        if top and _is_bar(node) and _lacks_parentheses(node):
            raise self.error(node, "a random term needs parentheses around it, as in 'x + (1 | group)'.")
        if (
            not top
            and node.kind == "infix"
            and node.value in _COMPUTING
            and node.value != "&"
            and all(arg.kind != "sum" for arg in node.args)
        ):
            node = replace(node, kind="group", args=(node,))  # The bar encloses it, as in (t > 1 | g).
        outer, self.intercept = self.intercept, True
        products = sorted(self.expand(node, top=top).values(), key=len)
        intercept, self.intercept = self.intercept, outer
        return ((), *products) if intercept else tuple(products)

    def expand(self, node: Node, *, top: bool = False, added: bool = True) -> _Terms:
        """`top`: only sums lie above, so a random term or an offset may stand here. `added`: its sign."""
        written, node = node, _ungroup(node)
        if _computes(node, enclosed=written is not node):
            # With parentheses in its text, it can stand anywhere in another formula.
            enclosed = Node("group", "(", f"({node.text})", node.position, (node,), (), node.depth + 1)
            return _single((self.variable(enclosed),))
        if node.kind == "sum":
            return self.sum(zip(node.tags, node.args, strict=True), top, added)
        if node.kind == "prefix" and node.value != "!":
            return self.sum([(node.value, node.args[0])], top, added)
        if node.kind == "number" and float(node.value) in (0, 1):
            self.intercept = bool(float(node.value)) == added
            return {}
        if _is_bar(node) or (node.kind == "call" and node.value in (*STRUCTURES, "offset")):
            self.special(node, allowed=top and added)
            return {}
        if node.kind in ("name", "call"):
            return _single((self.variable(node),))
        if node.kind == "infix" and node.value == "^":
            return self.power(node, added)
        if node.kind == "infix" and node.value in (":", "*", "/", "%in%"):
            return self.interaction(node, added)
        if node.kind == "string":
            raise self.error(node, f"a column name takes back-quotes, as in `{node.value}`.")
        raise self.error(node, f"{node.text} is not a term. Put arithmetic and comparisons inside I(...).")

    def sum(self, parts: Iterable[tuple[str, Node]], top: bool, added: bool) -> _Terms:
        terms: _Terms = {}
        for sign, part in parts:
            own = self.expand(part, top=top, added=added == (sign == "+"))
            self.spend(part, len(own))
            for key, product in own.items():
                if sign == "+":
                    terms.setdefault(key, product)
                else:
                    terms.pop(key, None)
            self.check_size(part, terms)
        return terms

    def interaction(self, node: Node, added: bool) -> _Terms:
        left, right = (self.expand(arg, added=added) for arg in node.args)
        if not left or not right:
            raise self.error(
                node, f"'{node.value}' needs a column on each side. Put arithmetic inside I(...)."
            )
        if node.value == "/":
            terms = _union(left, self.cross(node, _single(variables_of(left.values())), right))
        elif node.value == "%in%":
            terms = self.cross(node, left, _single(variables_of(right.values())))
        elif node.value == ":":
            terms = self.cross(node, left, right)
        else:
            terms = _union(left, right, self.cross(node, left, right))
        self.check_size(node, terms)
        return terms

    def power(self, node: Node, added: bool) -> _Terms:
        exponent = _ungroup(node.args[1])
        order = float(exponent.value) if exponent.kind == "number" else 0.0
        if order < 1 or not order.is_integer():
            raise self.error(node, "'^' takes a whole order of interaction. Write a power as I(x^0.5).")
        base = terms = self.expand(node.args[0], added=added)
        if len(base) == 1 and order > 1:
            # R silently reads x^2 as x, which nobody means.
            raise self.error(node, f"'^' crosses terms, so this adds no power. Write I({node.text}).")
        for _ in range(min(int(order), len(base)) - 1):
            terms = self.cross(node, base, terms)
        return terms

    def cross(self, node: Node, left: _Terms, right: _Terms) -> _Terms:
        terms: _Terms = {}
        for first_key, first in left.items():
            for second_key, second in right.items():
                if (key := first_key | second_key) not in terms:
                    if len(key) > MAX_DEPTH:
                        raise self.error(node, f"a term has more than {MAX_DEPTH} variables. Use fewer.")
                    terms[key] = tuple(dict.fromkeys(first + second))
            self.check_size(node, terms)
            self.spend(node, len(right))
        return terms

    def check_size(self, node: Node, terms: _Terms) -> None:
        if len(terms) > _MAX_TERMS:
            raise self.error(node, f"it expands to more than {_MAX_TERMS:,} terms. Use fewer interactions.")

    def spend(self, node: Node, steps: int) -> None:
        self.steps += steps
        if self.steps > _MAX_STEPS:
            raise self.error(
                node, f"expanding it forms more than {_MAX_STEPS:,} products. Write each interaction once."
            )

    def special(self, node: Node, *, allowed: bool) -> None:
        is_offset = node.value == "offset"
        if not allowed:
            what = "an offset" if is_offset else "a random term"
            raise self.error(node, f"{what} can only be added to the formula with '+', on its own.")
        if is_offset:
            if node.tags != ("",):
                raise self.error(node, "offset() takes one argument.")
            self.offsets.append(self.variable(node))
        elif node.kind == "call":
            self.tagged(node)
        else:
            self.bar(node, "us", hom=False)

    def tagged(self, node: Node) -> None:
        tag = node.value
        bar = _ungroup(node.args[0]) if node.args else node
        if bar.kind != "infix" or bar.value != "|":
            spline = " For a cubic spline use ns()." if tag == "cs" else ""
            raise self.error(node, f"{tag}() takes a term with one bar, as in {tag}(1 + x | group).{spline}")
        hom = tag == "ar1"
        for keyword, arg in zip(node.tags[1:], node.args[1:], strict=True):
            if keyword != "hom" or tag == "us":
                options = "no options" if tag == "us" else "only the option hom=TRUE or hom=FALSE"
                raise self.error(arg, f"{tag}() has {options}.")
            value = {**CONSTANTS, "T": True, "F": False}.get(arg.text)
            if not isinstance(value, bool):
                raise self.error(arg, "hom must be TRUE or FALSE.")
            hom = value
        self.bar(bar, tag, hom=hom)

    def bar(self, node: Node, structure: str, *, hom: bool) -> None:
        effects = self.side(node.args[0], top=False)
        if not effects:
            raise self.error(node, "this random term has no effects. Write (1 | group) for an intercept.")
        grouped_by = self.side(node.args[1], top=False)
        if len(grouped_by) < 2 or grouped_by[0]:
            raise self.error(node.args[1], "a grouping column must follow the bar.")
        split = node.value == "||"
        blocks = [(effect,) for effect in effects] if split else [effects]
        if len(self.random) + len(blocks) * len(grouped_by[1:]) > _MAX_RANDOM_TERMS:
            raise self.error(
                node, f"it expands to more than {_MAX_RANDOM_TERMS:,} random terms. Use fewer of them."
            )
        for grouping in grouped_by[1:]:
            spelled = self.groupings.setdefault(frozenset(grouping), grouping)
            name = ":".join(self.nodes[variable].name for variable in spelled)
            if len(spelled) == 1 and is_call(self.nodes[spelled[0]], "mm"):
                name = self.membership(self.nodes[spelled[0]])
            for key in variables_of(effects):
                if is_call(slope := self.nodes[key], "mmc"):
                    self.memberships[name] = with_slope(self.memberships.get(name), slope, self.complain)
            for block in blocks:
                self.random.append(RandomTerm(block, spelled, name, structure, hom, node if split else None))

    def membership(self, call: Node) -> str:
        """The grouping's name. It spells out the options only to differ from an earlier one."""
        found = read_membership(call, self.complain)
        earlier = self.memberships.setdefault(found.short_name, found)
        if earlier.call.text == call.text:
            return found.short_name
        if self.memberships.setdefault(call.text, found).call.text != call.text:
            raise self.error(call, "put this term before those with weights on the same members.")
        return call.text

    def check_memberships(self, response: str | None, fixed: tuple[Product, ...]) -> dict[str, list[str]]:
        """Refuse mm() and mmc() out of their places. Returns the variables that each call of them reads."""
        inner = {own.call.text: (*own.members, *own.weights) for own in self.memberships.values()}
        slopes = {each.text: each.args for own in self.memberships.values() for each in own.slopes}
        elsewhere = [response, *self.offsets, *variables_of(fixed)]
        for term in self.random:
            elsewhere += [key for key in variables_of(term.effects) if key not in slopes]
            elsewhere += [] if term.name in self.memberships else term.grouping
        inner |= slopes
        nodes = [self.nodes[key] for key in elsewhere if key is not None]
        for node in (*nodes, *(arg for args in inner.values() for arg in args)):
            refuse_inside(node, self.complain)
        return {key: [arg.text for arg in args] for key, args in inner.items()}
