"""Combinations of the coefficients that a caller gives."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.types import Floats, Mask
from ..._errors import LmmError
from .._compiled import Compiled


def is_estimable(compiled: Compiled, L: Floats) -> Mask:
    """For each row of L, whether the data determine it."""
    return compiled.aliasing.is_estimable(L)


def read_contrasts(compiled: Compiled, given: ArrayLike, name: str) -> Floats:
    """A finite matrix with a column for each of X, which may be the caller's own. A vector is one row."""
    L, width = np.atleast_2d(real_array(given, name)).astype(np.float64, copy=False), compiled.X.num_columns
    if L.ndim != 2 or L.shape[1] != width or not np.isfinite(L).all():
        raise LmmError(
            f"{name} has shape {L.shape}. Give finite rows of {width} numbers, one for each column of X."
        )
    return L
