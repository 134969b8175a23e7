"""What binding a formula to a table gives."""

from __future__ import annotations

from typing import NamedTuple

from ..core._columns import Columns, Floats
from ..core._marginal import Residual
from ..core._terms import Term
from .residual import ResidualLabels
from .spec import Spec
from .tables.values import Value
from .variables.frame import Rows


class Bound(NamedTuple):
    """Private, finite arrays on the rows used."""

    spec: Spec
    rows: Rows
    y: Floats | None
    X: Columns
    terms: list[Term]
    weights: Floats | None
    offset: Floats | None
    inputs: dict[str, Value]  # the data's columns that the fixed effects and offset() read
    residual: Residual | None = None
    residual_labels: ResidualLabels | None = None
    offset_option: Floats | None = None  # the part of `offset` that was given as offset=
    known: tuple[str, ...] = ()  # the groupings in known=
