"""Private copies of the caller's arrays, and level codes for its labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._columns import Floats, Grouping


def snapshot(columns: Sequence[NDArray[Any]], threads: int | None = None) -> tuple[list[Floats], list[bool]]:
    """Contiguous float64 copies of equally long numeric vectors, and whether each is all finite."""
    copies = [np.array(column, dtype=np.float64) for column in columns]
    return copies, [bool(np.isfinite(copy).all()) for copy in copies]


def code_integers(labels: NDArray[Any]) -> tuple[Grouping, NDArray[np.int64]]:
    """Codes for integer labels (any that fit in int64), and the distinct labels in ascending order."""
    levels, codes = np.unique(labels, return_inverse=True)
    return Grouping(codes.astype(np.int32), levels.size), levels.astype(np.int64)
