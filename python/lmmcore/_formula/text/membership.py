"""Multiple membership as brms spells it: `mm(a, b, weights = cbind(u, v))`, and `mmc(xa, xb)` for slopes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..._errors import LmmError
from .syntax import CONSTANTS, Complaint, Node, parse_expression


class Membership(NamedTuple):
    """A grouping of which a row has several levels. The weights and slopes have a tree for each member."""

    call: Node
    members: tuple[Node, ...]
    weights: tuple[Node, ...]  # none for equal ones
    scale: bool  # whether a row's weights are divided by their sum
    slopes: tuple[Node, ...] = ()  # the calls of mmc() in its terms

    @property
    def short_name(self) -> str:
        """Without the options."""
        return f"mm({', '.join(member.name for member in self.members)})"


def is_call(node: Node, function: str) -> bool:
    """Whether it is a call of that function."""
    return node.kind == "call" and node.value == function


def read_membership(call: Node, complain: Complaint) -> Membership:
    """From a call of mm()."""
    members = tuple(arg for keyword, arg in zip(call.tags, call.args, strict=True) if not keyword)
    options = {keyword: arg for keyword, arg in zip(call.tags, call.args, strict=True) if keyword}
    if len(members) < 2:
        raise complain(call.position, "mm() takes two or more columns of labels, as in mm(first, second).")
    for member in members:
        if is_call(member, "cbind"):
            raise complain(member.position, f"name the weights, as in weights = {member.text}.")
        if member.kind not in ("name", "call"):
            raise complain(member.position, "a member is a column, or a call such as interaction(a, b).")
    weights, scale = options.pop("weights", None), options.pop("scale", None)
    for keyword, arg in options.items():
        advice = {"cov": " Give a covariance as known=.", "cor": " Write || for no correlation."}
        raise complain(arg.position, f"mm() has the options weights and scale.{advice.get(keyword, '')}")
    if weights is not None and (not is_call(weights, "cbind") or len(weights.args) != len(members)):
        raise complain(weights.position, f"give a weight for each of the {len(members)} members in cbind().")
    is_scaled = weights is None if scale is None else {**CONSTANTS, "T": True, "F": False}.get(scale.text)
    if not isinstance(is_scaled, bool):
        raise complain(call.position, "scale must be TRUE or FALSE.")
    return Membership(call, members, () if weights is None else weights.args, is_scaled or weights is None)


def membership_named(text: object, groupings: Iterable[str]) -> str | None:
    """The grouping that a call of mm() stands for, with any spacing and with or without its options."""
    if not isinstance(text, str) or not text.startswith("mm("):
        return None

    def complain(_position: int, problem: str) -> LmmError:
        return LmmError(problem)

    try:
        call = parse_expression(text, complain)
        spellings = (call.text, read_membership(call, complain).short_name) if is_call(call, "mm") else ()
    except LmmError:
        return None
    return next((name for name in spellings if name in list(groupings)), None)


def with_slope(membership: Membership | None, slope: Node, complain: Complaint) -> Membership:
    """After a call of mmc() in a term on this grouping, which is None if it is an ordinary one."""
    if membership is None:
        raise complain(slope.position, "mmc() needs a grouping of mm(), as in (mmc(xa, xb) | mm(a, b)).")
    if any(slope.tags) or len(slope.args) != len(membership.members):
        raise complain(slope.position, f"mmc() takes a value for each of {len(membership.members)} members.")
    is_new = all(slope.text != each.text for each in membership.slopes)
    return membership._replace(slopes=(*membership.slopes, slope)) if is_new else membership


def refuse_inside(variable: Node, complain: Complaint) -> None:
    """For a variable in which neither function may appear."""
    for node in variable.walk():
        if is_call(node, "mm") or is_call(node, "mmc"):
            raise complain(
                node.position,
                "mm() stands alone right of a bar, and mmc() in the terms left of it, as in "
                "(1 + mmc(xa, xb) | mm(a, b)).",
            )
