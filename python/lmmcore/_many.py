"""Many responses on a formula's design."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from ._errors import AliasedColumnWarning, ConvergenceWarning, warn
from ._formula.tables.table import check_row_order
from ._formula.tables.values import Mask
from ._inference.hypotheses import read_hypothesis
from ._problem import Problem
from ._results.notes import describe_aliased
from .core import Control, Design, ManyFits
from .core._columns import Floats
from .core._hypothesis import Hypothesis
from .core._responses import Responses
from .core._tasks import fit_matrix


def fit_many(
    problem: Problem, Y: Any, method: str, algorithm: str, contrast: Any, control: Control | None
) -> ManyFits:
    """See `Model.fit_many`."""
    problem.require_rows("fit_many")
    design, rows, names = problem.design, problem.bound.rows, problem.bound.spec.fixed.names
    if rows.table_index is not None and isinstance(Y, pd.DataFrame):
        check_row_order(Y, rows.table_index if len(Y) == rows.total else rows.labels(), "Y")
    hypothesis = None if contrast is None else read_hypothesis(problem, contrast)
    fit = partial(
        _fit_responses, design, rows.keep, problem.bound.offset, names, method, algorithm, hypothesis
    )
    fits = fit_matrix(fit, Y, (rows.total, rows.used), design._request(method, algorithm, control)[2])
    if problem.design.rank < len(names):
        warn(describe_aliased(problem), AliasedColumnWarning)
    if stalled := int((fits.status == "not_converged").sum()):
        warn(
            f"{stalled:,} of {len(fits):,} responses did not converge. They have the status 'not_converged' "
            "and their last estimates. Raise Control(max_iterations=), or use simpler random terms.",
            ConvergenceWarning,
        )
    return fits


def _fit_responses(
    design: Design,
    keep: Mask | None,
    offset: Floats | None,
    names: tuple[str, ...],
    method: str,
    algorithm: str,
    hypothesis: Hypothesis | None,
    responses: Responses,
    control: Control,
) -> ManyFits:
    def on_rows_used(block: slice) -> Floats:
        part = responses(block)
        if keep is not None and responses.num_rows == len(keep):
            part = part[:, keep]
        if offset is not None:
            part -= offset
        return part

    return design._fit_many(on_rows_used, responses.count, method, algorithm, control, hypothesis, names)
