"""The Z of a term on `mm()`, which has a row for each entry."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._errors import LmmError
from ...core import Columns
from ..tables.values import Value, all_finite
from ..variables.members import Members
from .layout import ColumnLayout
from .matrix import MatrixBuilder


def entry_columns(layout: ColumnLayout, values: Mapping[str, Value], members: Members) -> Columns:
    """The columns that each member would have as a row of its own, times its weight."""
    keys = {key for term in layout.terms for key in term.variables}.difference(members.slopes)
    by_member = {key: values[key].take(members.rows) for key in keys} | members.slopes
    Z = MatrixBuilder(by_member, len(members.rows)).build(layout, sparse=False)
    with np.errstate(over="ignore", invalid="ignore"):
        dense = [members.by_entry(Z.dense[position]) for position in range(Z.num_columns)]
    if not all_finite(dense):
        raise LmmError("A slope times a weight of mm() overflows to infinity. Rescale them.")
    return Columns(len(members.firsts), len(dense), dict(enumerate(dense)))
