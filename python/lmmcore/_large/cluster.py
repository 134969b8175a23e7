"""The passes as Dask tasks. Results are merged in a fixed tree, whichever worker computes them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._common.tasks import compute_tasks, persist_tasks, task
from .._common.threads import asked_threads, using_threads
from .._common.types import Floats
from .._errors import LmmError
from .passes import Pass, Request, Result, Source, Tally

_BRANCHES = 16
_NEEDS_SHARDS = "This needs the shards, which stayed on the workers of a Dask cluster"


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
        if why := self.why_out_of_reach():
            raise LmmError(f"{_NEEDS_SHARDS} {why}")
        return [task(function, part) for part in self.parts]

    def compute(self, tasks: list[Any]) -> list[Any]:
        """On the cluster that holds the parts."""
        return compute_tasks(tasks, self._futures[0].client if self._futures else None)

    def why_out_of_reach(self) -> str | None:
        """The end of a sentence, or None if the parts can be reached."""
        if not self.parts:
            return "and a pickled copy cannot reach them. Use the original, or read ranef before pickling."
        if self._futures and self._futures[0].client.status != "running":
            return "whose client is closed. Make the model again with an open client."
        if any(future.cancelled() for future in self._futures):
            return "that has lost them, as in a restart. Make the model again."
        return None


class Recoverable:
    """Held results that are few enough to come to this process when the cluster cannot keep them.

    A pickle takes them along. If they are out of reach, `tasks` computes them again, and they must then have
    the same `fingerprint`.
    """

    def __init__(self, held: Held, tasks: list[Any], fingerprint: Callable[[Any], object]) -> None:
        self._held: Held | None = held
        self._tasks, self._fingerprint, self._expected = tasks, fingerprint, held.gather(fingerprint)
        self._here: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": None, "_here": self.gather(_itself)}

    def total(self, function: Callable[[Any], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        """The sums of the parts' arrays."""
        held = self._reach()
        return _add(*map(function, self._here)) if held is None else held.total(function)

    def gather(self, function: Callable[[Any], Any]) -> list[Any]:
        """Each part's result."""
        held = self._reach()
        return list(map(function, self._here)) if held is None else held.gather(function)

    def _reach(self) -> Held | None:
        held = self._held
        if held is None or not (why := held.why_out_of_reach()):
            return held
        from dask.threaded import get as on_threads

        try:
            parts = compute_tasks(self._tasks, on_threads)  # The closed client may still be the current one.
        except MemoryError:
            raise
        except Exception as error:  # The source is the user's, and may fail in any way.
            raise LmmError(f"{_NEEDS_SHARDS} {why} Reading the data again failed: {error!r}") from error
        if list(map(self._fingerprint, parts)) != self._expected:
            raise LmmError(f"{_NEEDS_SHARDS} {why} The data was read again, but it has changed.")
        self._here, self._held = parts, None
        return None


def _itself(part: Result) -> Result:
    return part


def _add(*parts: tuple[Floats, ...]) -> tuple[Floats, ...]:
    return tuple(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True))
