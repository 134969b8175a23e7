"""The passes as Dask tasks. Results are merged in a fixed tree, whichever worker computes them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._errors import LmmError
from ..core._columns import Floats
from ..core._runtime import asked_threads, using_threads
from ..core._tasks import compute_tasks, persist_tasks, task
from .passes import Pass, Request, Result, Source, Tally

_BRANCHES = 16


def tree(combine: Callable[..., Any], parts: list[Any]) -> Any:
    """The task that combines all, in order."""
    while True:
        parts = [task(combine, *parts[at : at + _BRANCHES]) for at in range(0, len(parts), _BRANCHES)]
        if len(parts) == 1:
            return parts[0]


class Partitions(Source):
    """From a Dask DataFrame."""

    def __init__(self, frame: Any, request: Request) -> None:
        if getattr(frame, "ndim", None) != 2 or not hasattr(frame, "columns"):
            raise LmmError(f"The data must be a Dask DataFrame, not a Dask {type(frame).__name__}.")
        wanted = {*request.names, *request.formula.removed}
        used = [column for column in frame.columns if str(column) in wanted]
        # With a name missing, the partitions keep all columns, for the advice that the error gives.
        plain = {node.value for node in request.nodes if node.kind == "name"}
        self._parts = list((frame[used] if plain <= set(map(str, used)) else frame).to_delayed())

    def read(self, each: Pass[Result]) -> list[Any]:
        """A task for each partition."""
        return [task(partial(each.on_chunk, number), part) for number, part in enumerate(self._parts)]

    def _run(self, each: Pass[Result]) -> tuple[Tally, Result | None]:
        found: tuple[Tally, Result | None] = compute_tasks([tree(each.combine, self.read(each))])[0]
        return found


class Held:
    """Results that stay on the workers. Dask computes one again if its worker is lost."""

    def __init__(self, tasks: list[Any]) -> None:
        self.parts = persist_tasks(tasks) if tasks else []
        distributed = sys.modules.get("distributed")
        self._futures = distributed.futures_of(self.parts) if distributed else []
        self._threads = asked_threads()  # for later work that asks for no number of its own

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "parts": [], "_futures": []} if self._futures else vars(self)

    def total(self, function: Callable[[Any], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        """The sums of the parts' arrays."""
        with using_threads(asked_threads() or self._threads):
            sums: tuple[Floats, ...] = self.compute([tree(_add, self.map(function))])[0]
        return sums

    def gather(self, function: Callable[[Any], Any]) -> list[Any]:
        """Each part's result."""
        with using_threads(asked_threads() or self._threads):
            return self.compute(self.map(function))

    def map(self, function: Callable[[Any], Any]) -> list[Any]:
        """A task for each part."""
        self._check()
        return [task(function, part) for part in self.parts]

    def compute(self, tasks: list[Any]) -> list[Any]:
        """On the cluster that holds the parts."""
        return compute_tasks(tasks, self._futures[0].client if self._futures else None)

    def _check(self) -> None:
        if not self.parts:
            why = "and a pickled copy cannot reach them. Use the original, or read ranef before pickling."
        elif self._futures and self._futures[0].client.status != "running":
            why = "whose client is closed. Make the model again with an open client."
        elif any(future.cancelled() for future in self._futures):
            why = "that has lost them, as in a restart. Make the model again."
        else:
            return
        raise LmmError(f"This needs the groups' blocks, which stayed on the workers of a Dask cluster {why}")


def _add(*parts: tuple[Floats, ...]) -> tuple[Floats, ...]:
    return tuple(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True))
