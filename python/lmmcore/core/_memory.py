"""Refusing arrays that cannot fit in memory, before they are allocated."""

from __future__ import annotations

from . import _native

_BYTES_PER_NUMBER = 8


def always_fits(numbers: float) -> bool:
    """Whether so many doubles are too few to ask the system about."""
    return _BYTES_PER_NUMBER * numbers <= _native.ALWAYS_FITS


def require_room(numbers: float, work: str, advice: str) -> None:
    """Raise an LmmError unless so many doubles fit. `work` is the subject of its first sentence."""
    if not always_fits(numbers):
        printable = work.encode(errors="replace").decode()
        _native.require_memory(_BYTES_PER_NUMBER * numbers, printable, advice)
