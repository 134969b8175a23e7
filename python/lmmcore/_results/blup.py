"""Predicted effects with their errors, for every label of a grouping."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._formula import Spec
from ..core import Solution
from .tables import grouping_named, with_effects


def blup_table(spec: Spec, solution: Solution, grouping: str | None) -> pd.DataFrame:
    """`Fit.blup`."""
    name = grouping_named(spec, grouping)
    (levels, terms), known = spec.groups[name], spec.known.get(name)
    # This comes first, since its refusal suits a fit that was saved without its groups.
    by_term = [solution.blup(term) for term in terms]
    if known is None:
        index, rows = levels.index(), levels.order
    else:
        index, rows = known.labels.copy(), known.rows
        if index.nlevels == len(levels.names):
            index = index.set_names(levels.names)
    estimates, errors = (np.hstack(each)[rows] for each in zip(*by_term, strict=True))
    if len(effects := spec.effect_names(name)) > 1:
        index = with_effects(index, effects)
    return pd.DataFrame({"estimate": estimates.ravel(), "se": errors.ravel()}, index=index, copy=False)
