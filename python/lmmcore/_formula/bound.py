"""What binding a formula to a table gives."""

from __future__ import annotations

from typing import NamedTuple

from .._common.types import Floats
from ..core import Columns, Residual, Term
from .margins import Margins
from .residual_labels import ResidualLabels, ResidualPlaces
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
    weights: Floats | None  # in a model, over the variances of any `residual_cov`
    offset: Floats | None
    inputs: dict[str, Value]  # the data's columns that the fixed effects and offset() read
    residual: Residual | None = None
    residual_labels: ResidualLabels | None = None
    offset_option: Floats | None = None  # the part of `offset` that was given as offset=
    residual_places: ResidualPlaces | None = None
    margins: Margins | None = None  # in place of `inputs`, if the rows were not kept
