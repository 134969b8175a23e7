"""Dask, imported only when a caller hands over one of its collections."""

from __future__ import annotations

import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import LmmError
from ._batch import Batch
from ._control import Control
from ._many import ManyFits
from ._responses import Responses
from ._runtime import asked_threads, limit_blas, using_threads


def is_dask(value: object) -> bool:
    """Whether it is a Dask collection, such as a DataFrame or an array. An xarray in memory is not."""
    if not hasattr(type(value), "__dask_graph__") or "dask" not in sys.modules:
        return False
    return bool(sys.modules["dask"].is_dask_collection(value))


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A lazy call. Dask takes apart what it finds among the arguments, so bind all but other tasks.

    Dask already runs a task for each core, so a task has one thread, unless `using_threads` asks for more and
    Dask's own pool cannot be given that size.
    """
    from dask.delayed import delayed

    name = getattr(getattr(function, "func", function), "__name__", "levels").strip("_")
    asked = asked_threads()
    limited = partial(_run_task, function, 1 if asked and _has_local_pool() else asked)
    return delayed(limited, pure=False)(*arguments, dask_key_name=f"lmmcore_{name}-{uuid.uuid4().hex}")


def _run_task(function: Callable[..., Any], threads: int | None, *arguments: Any) -> Any:
    with using_threads(threads or 1), limit_blas(None) if threads else nullcontext():
        return function(*arguments)


def _has_local_pool() -> bool:
    """Whether Dask would run tasks on its own threads or processes, and not on a cluster or an executor."""
    from dask.base import get_scheduler, named_schedulers

    scheduler = get_scheduler()  # type: ignore[no-untyped-call]
    return scheduler in (None, named_schedulers["threads"], named_schedulers.get("processes"))


def _scheduling(client: Any) -> dict[str, Any]:
    if client is not None:
        return {"scheduler": client}
    asked = asked_threads()
    return {"num_workers": asked} if asked and _has_local_pool() else {}


def compute_tasks(tasks: Sequence[Any], client: Any = None) -> list[Any]:
    """Their results, from a `distributed.Client` or else from the current scheduler."""
    from dask.base import compute

    with _naming_lost_work():
        return list(compute(*tasks, **_scheduling(client)))  # type: ignore[no-untyped-call]


def persist_tasks(tasks: Sequence[Any]) -> list[Any]:
    """The same tasks, with their results kept where the current scheduler computes them."""
    from dask.base import persist

    with _naming_lost_work():
        return list(persist(*tasks, **_scheduling(None)))  # type: ignore[no-untyped-call]


@contextmanager
def _naming_lost_work() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        closed = getattr(sys.modules.get("distributed.client"), "ClosedClientError", CancelledError)
        if not isinstance(error, CancelledError | closed):
            raise
        raise LmmError(
            "Dask cancelled the work, or lost data that it needs, as when a cluster is restarted or its "
            "client is closed. With an open client, persist again any data that was persisted, and make the "
            "model again."
        ) from error


def fit_matrix(fit: Callable[..., ManyFits], Y: Any, num_rows: tuple[int, ...], control: Control) -> ManyFits:
    """Run the picklable `fit(responses, control)` on Y, or on each block of columns of a Dask array."""
    if is_dask(Y) and hasattr(Y, "dims") and hasattr(Y, "data"):
        Y = Y.data  # of an xarray
    if is_dask(Y) and (not hasattr(Y, "rechunk") or np.isnan(Y.shape).any()):
        raise LmmError(
            "Y must be a Dask array of known shape. Call .compute_chunk_sizes() on an array, or "
            ".to_dask_array(lengths=True) on a DataFrame."
        )
    responses = Responses(Y)
    responses.require_rows(*num_rows)
    return _fit_by_blocks(fit, Y, control) if is_dask(Y) else fit(responses, control)


def _fit_by_blocks(fit: Callable[..., ManyFits], Y: Any, control: Control) -> ManyFits:
    if control.progress:
        raise LmmError("Dask runs these fits. Leave out progress=, and follow them on Dask's dashboard.")
    if Y.numblocks[0] > 1:
        Y = Y.rechunk({0: -1, 1: "auto"})
    blocks = [block for block, size in zip(Y.to_delayed()[0], Y.chunks[1], strict=True) if size]
    threads = control.threads or 1
    at_once = min(threads, len(blocks)) if control.threads and _has_local_pool() else None
    control = replace(control, threads=threads // (at_once or 1), progress=False)
    with using_threads(at_once):
        # Unpickling reduces the design, which is work for a worker and not for the scheduler.
        loaded = task(partial(pickle.loads, pickle.dumps(partial(fit, control=control))))
        parts = compute_tasks([task(_fit_block, loaded, block) for block in blocks])
    whole: ManyFits = parts[0]
    whole._batch = Batch(*map(np.concatenate, zip(*(part._batch for part in parts), strict=True)))
    return whole


def _fit_block(fit: Callable[..., ManyFits], block: Any) -> ManyFits:
    return fit(Responses(block))
