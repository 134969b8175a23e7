"""Private copies of the caller's arrays, and level codes for its labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._columns import Codes, Floats, Grouping
from ._memory import require_room
from ._runtime import num_threads

_NATIVE = (np.dtype(np.float64), np.dtype(np.int64))


def snapshot(columns: Sequence[NDArray[Any]], threads: int | None = None) -> tuple[list[Floats], list[bool]]:
    """Contiguous float64 copies of equally long numeric vectors, and whether each is all finite."""
    if columns:
        require_room(
            len(columns) * len(columns[0]), "A copy of the columns in use", "Use fewer rows or columns."
        )
    native = [column if column.dtype in _NATIVE else widened(column) for column in columns]
    return _native.snapshot(native, num_threads(threads))


def widened(column: NDArray[Any]) -> Floats:
    """A float64 copy. A long double that is out of range becomes infinite, without a warning."""
    with np.errstate(over="ignore"):
        return column.astype(np.float64)


def code_integers(labels: NDArray[Any], threads: int | None = None) -> tuple[Grouping, NDArray[np.int64]]:
    """Codes for integer labels (any that fit in int64), and the distinct labels in ascending order."""
    native = labels.astype(np.int64, "C", copy=not labels.flags.aligned)
    codes, levels = _native.code_integers(native, num_threads(threads))
    return Grouping(codes, len(levels)), levels


def code_strings(offsets: NDArray[Any], text: NDArray[np.uint8]) -> tuple[Codes, NDArray[np.int64]]:
    """Codes for `text[offsets[i] : offsets[i + 1]]` in order of appearance, and each level's first row."""
    return _native.code_strings(np.require(offsets, np.int64, ["C", "A"]), text)
