"""Many responses on a formula's design."""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike

from ._common.types import Sliceable
from ._errors import AliasedColumnWarning, ConvergenceWarning, warn
from ._formula.tables.table import check_row_order
from ._inference.hypotheses import HypothesisLike, read_hypothesis
from ._model_data import ModelData
from ._results.notes import describe_aliased
from .core import Control, ManyFits


def fit_many(
    model: ModelData,
    Y: Sliceable | ArrayLike,
    method: str,
    algorithm: str,
    contrast: HypothesisLike | None,
    control: Control | None,
) -> ManyFits:
    """See `Model.fit_many`."""
    model.require_rows("fit_many")
    design, rows, names = model.design, model.bound.rows, model.bound.spec.fixed.names
    if rows.table_index is not None and isinstance(Y, pd.DataFrame):
        check_row_order(Y, rows.table_index if len(Y) == rows.total else rows.labels(), "Y")
    L, values = (None, None) if contrast is None else read_hypothesis(model, contrast)
    fits = design.fit_many(
        Y,
        method=method,
        algorithm=algorithm,
        contrast=L,
        values=values,
        rows=rows.keep,
        offset=model.bound.offset,
        control=control,
    )
    if model.design.rank < len(names):
        warn(describe_aliased(model), AliasedColumnWarning)
    if stalled := int((fits.status == "not_converged").sum()):
        warn(
            f"{stalled:,} of {len(fits):,} responses did not converge. They have the status 'not_converged' "
            "and their last estimates. Raise Control(max_iterations=), or use simpler random terms.",
            ConvergenceWarning,
        )
    return fits
