"""A linear hypothesis about the fixed effects, as arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._errors import LmmError
from ._columns import Floats
from ._compiled import Compiled
from ._estimable import is_estimable
from ._inputs import check_magnitudes, real_array


class Hypothesis(NamedTuple):
    """L coef = values, with independent, estimable rows."""

    L: Floats
    values: Floats


def read_contrast(model: Compiled, contrast: Any) -> Hypothesis:
    """L coef = 0, from a caller's vector or matrix L."""
    L = np.array(real_array(contrast, "contrast"), np.float64, ndmin=2)
    width = model.X.num_columns
    if L.ndim != 2 or L.shape[1] != width or not L.size or not np.isfinite(L).all():
        raise LmmError(
            f"contrast has shape {L.shape}. Give finite rows of {width} numbers, one for each column of X."
        )
    check_magnitudes(np.abs(L).max(axis=1), "The contrast")
    if not is_estimable(model, L).all():
        aliased = np.flatnonzero(model.aliased()).tolist()
        raise LmmError(f"The contrast is not estimable: it depends on the aliased columns {aliased}.")
    sizes = np.abs(L).max(axis=0)
    if np.linalg.matrix_rank(L / np.where(sizes > 0, sizes, 1)) < len(L):
        raise LmmError(
            "The rows of the contrast are not independent. Leave out those that are zero or repeat others."
        )
    return Hypothesis(L, np.zeros(len(L)))
