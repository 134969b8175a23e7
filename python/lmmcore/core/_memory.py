"""Refusing arrays that cannot fit in memory, before they are allocated."""

from __future__ import annotations

import numpy as np

from .._common.keywords import refuses_unknown
from .._common.limits import always_fits
from . import _native


@refuses_unknown
def require_room(numbers: float, work: str, advice: str) -> None:
    """Raise an LmmError unless so many float64 numbers fit in the memory that the process has left.

    The limits of a container count. `work` is the subject of the message, and `advice` its last sentence.
    """
    if not always_fits(numbers):
        printable = work.encode(errors="replace").decode()
        _native.require_memory(np.dtype(np.float64).itemsize * numbers, printable, advice)
