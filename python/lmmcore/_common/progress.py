"""Long runs in blocks, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from time import perf_counter
from typing import Any

_BLOCK_SECONDS = 0.3
_BLOCK_NUMBERS = 2**21
_LONG_SECONDS = 2.0


def blocks(
    count: int, num_rows: int, threads: int, progress: bool | None, unit: str, step: int = 1
) -> Iterator[slice]:
    """Consecutive slices of `range(count)`, sized by the time that the caller spends on them.

    A block of items with `num_rows` numbers each stays small in memory. With `progress=None` the bar
    appears only in a long run, on a terminal or in a notebook.
    All blocks but the last have a multiple of `step` items.
    """
    most = max(threads, _BLOCK_NUMBERS // num_rows)
    first, size, began = 0, min(8 * threads, most), perf_counter()
    bar: Any = _bar(count, 0, unit) if progress else None
    try:
        while first < count:
            end, before = min(first + max(size - size % step, step), count), perf_counter()
            yield slice(first, end)
            now = perf_counter()
            if bar is not None:
                bar.update(end - first)
            elif progress is None and end < count and now - began > _LONG_SECONDS and _is_watched():
                bar = _bar(count, end, unit)
            wanted = (end - first) * _BLOCK_SECONDS / max(now - before, 1e-6)
            first, size = end, int(min(max(wanted, 4 * threads), most))
    finally:
        if bar is not None:
            bar.close()


def one_by_one(count: int, unit: str) -> Iterator[int]:
    """`range(count)`, with a bar in a long run that someone watches."""
    return (block.start for block in blocks(count, _BLOCK_NUMBERS, 1, None, unit))


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _bar(total: int, done: int, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit=f" {unit}")
