"""The few figures of the rows that a fit's tables and notes need, in a record."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._common.fields import Fields, Record
from .._errors import LmmError
from .._formula import Spec
from .._inference.explained import variance_parts
from .._model_data import ModelData, RowSummaries, VarianceParts
from .._results.residual_boundary import has_extreme_variances
from .._results.residual_structure import by_is_a_visit, residual_quartiles
from ..core import Design, Solution


def summaries_record(model: ModelData, solution: Solution) -> Record:
    """What the live fit refuses, as one from chunks does, is null."""
    root = variances = None
    with suppress(LmmError):
        parts = variance_parts(model, solution)
        variances = {
            "fixed": parts.fixed,
            "groupings": list(parts.random.values()),
            "residual": parts.residual,
        }
    if model.has_unweighted_rows and solution.rank:
        root = model.unweighted_root()
    estimate = solution.residual
    return {
        "response": model.response_name(solution),
        "residual_quartiles": residual_quartiles(model, solution),
        "variances": variances,
        "unweighted_root": root,
        "by_is_a_visit": by_is_a_visit(model),
        "has_extreme_variances": estimate is not None and has_extreme_variances(model, estimate),
    }


def read_summaries(record: Fields, spec: Spec, design: Design) -> RowSummaries:
    """The inverse."""
    quartiles = root = variances = None
    if record.has("residual_quartiles"):
        quartiles = record.floats("residual_quartiles", 5, finite=False)
    if record.has("unweighted_root"):
        root = record.floats("unweighted_root", design.X.num_columns, None)
        sizes = np.linalg.norm(root, axis=1)
        has_all = np.isfinite(sizes).all() and np.count_nonzero(sizes) == root.shape[1]
        record.require(has_all, "unweighted_root", "of full rank")
    if (own := record.optional_part("variances")) is not None:
        random = [item.number("", finite=False) for item in own.items("groupings", len(spec.groups))]
        fixed, residual = (own.number(name, finite=False) for name in ("fixed", "residual"))
        own.require(
            not min(fixed, residual, *random) < 0 and residual + sum(random), "residual", "a variance"
        )
        variances = VarianceParts(fixed, dict(zip(spec.groups, random, strict=True)), residual)
    flags = record.flag("by_is_a_visit"), record.flag("has_extreme_variances")
    return RowSummaries(record.text("response"), quartiles, variances, root, *flags)
