"""A grouping's share of the variance, with its profile interval."""

from __future__ import annotations

import pandas as pd

from .._common.methods import require_likelihood
from .._errors import LmmError
from .._model_data import ModelData
from .._wording import listing, show
from ..core import Solution


def heritability(model: ModelData, solution: Solution, grouping: str | None, level: float) -> pd.Series:
    """`Fit.heritability`."""
    model.require_rows("heritability")
    require_likelihood(solution.method, "heritability")
    if model.design.residual is not None:
        raise LmmError(
            "heritability needs one variance for all rows, so it does not go with residual=. icc() averages "
            "over the rows."
        )
    names, known = [term.name for term in model.design.terms], model.known_groupings()
    name = known[0] if grouping is None and len(known) == 1 else grouping
    if not names:
        raise LmmError(
            "heritability is a grouping's share of the variance, and the model has no random term."
        )
    if name is None:
        raise LmmError(
            f"Name the genetic grouping, one of {listing(names)}, as in heritability({names[0]!r})."
        )
    if name not in names:
        raise LmmError(f"Name the genetic grouping, one of {listing(names)}, in place of {show(grouping)}.")
    return pd.Series(solution.variance_share(names.index(name), level=level), ["estimate", "lower", "upper"])
