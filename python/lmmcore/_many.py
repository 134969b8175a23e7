"""Many responses on a formula's design."""

from __future__ import annotations

from typing import Any

from ._errors import AliasedColumnWarning, ConvergenceWarning, warn
from ._formula.table import check_row_order
from ._notes import describe_aliased
from ._problem import Problem
from .core import Control, ManyFits
from .core._columns import Floats
from .core._responses import Responses


def fit_many(
    problem: Problem, Y: Any, method: str, algorithm: str, contrast: Any, control: Control | None
) -> ManyFits:
    """See `Model.fit_many`."""
    bound, responses = problem.bound, Responses(Y)
    rows = bound.rows
    responses.require_rows(rows.total, rows.used)
    is_whole = responses.num_rows == rows.total
    if rows.table_index is not None:
        check_row_order(Y, rows.table_index if is_whole else rows.labels(), "Y")

    def on_rows_used(block: slice) -> Floats:
        part = responses(block)
        if is_whole and rows.keep is not None:
            part = part[:, rows.keep]
        if bound.offset is not None:
            part -= bound.offset
        return part

    hypothesis = None if contrast is None else problem.design._hypothesis(contrast)
    names = bound.spec.fixed.names
    fits = problem.design._fit_many(
        on_rows_used, responses.count, method, algorithm, control, hypothesis, names
    )
    if problem.design.rank < len(names):
        warn(describe_aliased(problem), AliasedColumnWarning)
    if stalled := int((fits.status == "not_converged").sum()):
        warn(
            f"{stalled:,} of {len(fits):,} responses did not converge. They have the status 'not_converged' "
            "and their last estimates. Raise Control(max_iterations=), or use simpler random terms.",
            ConvergenceWarning,
        )
    return fits
