"""The passes as Dask tasks. Results are merged in a fixed tree, whichever worker computes them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.base import compute, persist

from .._errors import LmmError
from ..core._columns import Floats
from ..core._tasks import task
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
        found: tuple[Tally, Result | None] = tree(each.combine, self.read(each)).compute()
        return found


class Held:
    """Results that stay on the workers. Dask computes one again if its worker is lost."""

    def __init__(self, tasks: list[Any]) -> None:
        self.parts = list(persist(*tasks)) if tasks else []  # type: ignore[no-untyped-call]
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(self.parts) if distributed else []
        self._client = futures[0].client if futures else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) if self._client is None else {"parts": [], "_client": None}

    def total(self, function: Callable[[Any], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        """The sums of the parts' arrays."""
        self._check()
        sums: tuple[Floats, ...] = self.compute([tree(_add, self.map(function))])[0]
        return sums

    def gather(self, function: Callable[[Any], Any]) -> list[Any]:
        """Each part's result."""
        self._check()
        return self.compute(self.map(function))

    def map(self, function: Callable[[Any], Any]) -> list[Any]:
        """A task for each part."""
        return [task(function, part) for part in self.parts]

    def compute(self, tasks: list[Any]) -> list[Any]:
        """On the cluster that holds the parts."""
        return list(compute(*tasks, scheduler=self._client))  # type: ignore[no-untyped-call]

    def _check(self) -> None:
        if not self.parts or (self._client is not None and self._client.status != "running"):
            why = "whose client is closed" if self.parts else "and a pickled copy cannot reach them"
            raise LmmError(
                f"This needs the groups' blocks, which stayed on the workers of a Dask cluster {why}. Fit, "
                "and read ranef, from the original while its client is open."
            )


def _add(*parts: tuple[Floats, ...]) -> tuple[Floats, ...]:
    return tuple(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True))
