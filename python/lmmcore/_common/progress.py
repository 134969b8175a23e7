"""The progress of long runs: of many items, in blocks, and of one fit."""

from __future__ import annotations

import math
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
            elif progress is None and end < count and now - began > _LONG_SECONDS and is_watched():
                bar = _bar(count, end, unit)
            wanted = (end - first) * _BLOCK_SECONDS / max(now - before, 1e-6)
            first, size = end, int(min(max(wanted, 4 * threads), most))
    finally:
        if bar is not None:
            bar.close()


def one_by_one(count: int, unit: str) -> Iterator[int]:
    """`range(count)`, with a bar in a long run that someone watches."""
    return (block.start for block in blocks(count, _BLOCK_NUMBERS, 1, None, unit))


class FitProgress:
    """Called with each step of one fit. It prints a line for every step, or else keeps one line up to date
    once the fit has run for long.
    """

    def __init__(self, *, every_step: bool) -> None:
        self._every_step, self._began, self._width = every_step, perf_counter(), 0

    def __call__(self, iteration: int, criterion: float, gain: float) -> None:
        predicted = "" if math.isnan(gain) else f"  predicted gain {gain:.2e}"
        line = f"step {iteration:3d}  criterion {criterion:.6f}{predicted}"
        if self._every_step:
            self.say(line)
        elif (seconds := perf_counter() - self._began) > _LONG_SECONDS:
            line = f"{line}  {seconds:.0f} s".ljust(self._width)
            self._width = len(line)
            self.say(f"\r{line}", end="")

    def say(self, text: str, end: str = "\n") -> None:
        """To standard error."""
        print(text, end=end, file=sys.stderr, flush=True)

    def close(self) -> None:
        """Wipe the line that was kept up to date."""
        if self._width:
            self.say("\r" + " " * self._width + "\r", end="")


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _bar(total: int, done: int, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit=f" {unit}")
