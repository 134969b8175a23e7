"""The variables of `mm()` on a table, and the entries that they give each row."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._common.types import Floats, Mask, Positions
from ..._errors import DataWarning, LmmError, warn
from ..._wording import listing
from ..tables.values import Categorical, Numbers, all_finite, differ_only_in_type, on_shared_levels
from ..text.membership import Membership
from ..text.syntax import Node
from .frame import Frame, Rows


class Members(NamedTuple):
    """The members that count, row after row and within a row by level. One may occur twice in a row.

    The members of one level in one row make an entry.
    """

    rows: Positions
    weights: Floats
    slopes: dict[str, Numbers]  # by the text of mmc()
    firsts: Positions  # the first member of each entry
    labels: Categorical  # of the entries
    starts: Positions  # row i has the entries starts[i]:starts[i + 1]

    def by_entry(self, column: Floats | None) -> Floats:
        """The weighted sums of a value for each member. None stands for ones."""
        weighted = self.weights if column is None else self.weights * column
        return weighted if len(self.firsts) == len(weighted) else np.add.reduceat(weighted, self.firsts)


def add_members(frame: Frame, membership: Membership, *, needs_one: bool = True) -> None:
    """A row then misses a value if a member lacks its weight or slope, or with `needs_one` if it has none."""
    frame.add("member", membership.members, as_labels=True)
    present = [frame.factors("member")[node.text].codes >= 0 for node in membership.members]
    weights = _where(frame, membership.weights, present) or [each.astype(np.float64) for each in present]
    if needs_one:
        weights[0][~np.logical_or.reduce(present)] = np.nan
    frame.put("member value", membership.call, Numbers(weights, all_finite(weights)))
    for slope in membership.slopes:
        values = _where(frame, slope.args, [weight != 0 for weight in weights])
        frame.put("member value", _slope_in(membership, slope), Numbers(values, all_finite(values)))


def members_in(frame: Frame, membership: Membership, rows: Rows) -> Members:
    """After the rows are selected. A member of weight 0 is left out."""

    def table_of(node: Node) -> Floats:
        value = frame.values("member value")[node.text]
        assert isinstance(value, Numbers)
        return np.column_stack(value.columns)

    weights = table_of(membership.call)
    if membership.scale:
        weights = _scaled(weights, membership, rows)
    factors = [frame.factors("member")[node.text].without_unused() for node in membership.members]
    if any(differ_only_in_type(*pair) for pair in combinations(factors, 2)):
        raise LmmError(
            f"The members of {membership.short_name} are labelled by numbers in one column and text in "
            "another. Give all one type."
        )
    levels, codes = on_shared_levels(factors)
    own_rows, slots = np.nonzero(weights)
    own_codes = np.column_stack(codes)[own_rows, slots]
    cells = own_rows * len(levels) + own_codes
    order = np.argsort(cells, kind="stable")
    places = own_rows, slots[order]
    firsts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    # The levels sort as those of one column would, unless the user gave their order or they have none.
    origins = {factor.origin for factor in factors if len(factor.levels)}
    origin = origins.pop() if len(origins) == 1 else "declared"
    labels = Categorical(own_codes[order[firsts]], levels, origin, in_order=origin == "declared")
    slopes = {
        slope.text: Numbers([table_of(_slope_in(membership, slope))[places]], True)
        for slope in membership.slopes
    }
    starts = np.searchsorted(own_rows[firsts], np.arange(rows.used + 1))
    return Members(own_rows, weights[places], slopes, firsts, labels.without_unused(), starts)


def check_members(frame: Frame, membership: Membership) -> None:
    """Warn of weights that were given as members, and of members that floats have respelled."""
    levels = {node.name: frame.factors("member")[node.text].levels for node in membership.members}
    fractional = [
        name for name, own in levels.items() if own.dtype.kind == "f" and (own != own.round()).any()
    ]
    if 0 < len(fractional) < len(levels):
        warn(
            f"{membership.short_name} takes the fractions in {listing(fractional)} as labels of members. If "
            f"they are weights, write weights = cbind({', '.join(fractional)}).",
            DataWarning,
        )
    texts = {
        label for own in levels.values() if own.dtype == object for label in own if isinstance(label, str)
    }
    if alike := sorted((text, text[:-2]) for text in texts if text.endswith(".0") and text[:-2] in texts):
        warn(
            f"{membership.short_name} has labels that differ only by '.0': {listing(alike, 3)}. They are "
            "fitted as different levels. If they are the same, convert floats to Int64 before making text.",
            DataWarning,
        )


def _where(frame: Frame, nodes: tuple[Node, ...], counts: list[Mask]) -> list[Floats]:
    """A column for each member, with 0 where that member does not count."""
    return [
        np.where(mask, frame.column("weight or slope of a member", node), 0.0)
        for node, mask in zip(nodes, counts, strict=False)
    ]


def _slope_in(membership: Membership, slope: Node) -> Node:
    """Two groupings may share a call of mmc(), and differ in the members that they miss."""
    return replace(slope, text=f"{slope.text} | {membership.call.text}")


def _scaled(weights: Floats, membership: Membership, rows: Rows) -> Floats:
    if (negative := weights.min(axis=1) < 0).any():
        raise LmmError(
            f"A weight of {membership.short_name} is negative in {rows.where(negative)}, so the weights "
            "cannot be scaled to shares. Leave out scale = TRUE."
        )
    totals = weights.sum(axis=1, keepdims=True)
    return np.asarray(weights / np.where(totals > 0, totals, 1.0))
