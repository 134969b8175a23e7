"""Rows to predict, as the compiled core reads them."""

from __future__ import annotations

from typing import NamedTuple

from ..._common.types import Codes
from .columns import Columns
from .entries import Starts


class TermRows(NamedTuple):
    """For each entry, the level whose effects it takes, and what they are multiplied by. As in `Entries`.

    With a known covariance, the levels are the rows of its matrix.
    """

    codes: Codes
    Z: Columns
    starts: Starts | None = None


class Target(NamedTuple):
    """X coef, plus each term's Z times the effects of the level that its code picks."""

    X: Columns
    terms: list[TermRows]  # none for the fixed part alone
    with_new_effects: bool = False  # whether code -1 stands for new effects, not for zeros
