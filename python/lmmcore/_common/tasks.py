"""Dask, imported only when a caller hands over one of its collections."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from .._errors import LmmError
from .threads import asked_threads, hold_blas, using_threads


def is_dask(value: object) -> bool:
    """Whether it is a Dask collection, such as a DataFrame or an array. An xarray in memory is not."""
    if "dask" not in sys.modules or not hasattr(type(value), "__dask_graph__"):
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
    limited = partial(_run_task, function, 1 if asked and has_local_pool() else asked)
    return delayed(limited, pure=False)(*arguments, dask_key_name=f"lmmcore_{name}-{uuid.uuid4().hex}")


def _run_task(function: Callable[..., Any], threads: int | None, *arguments: Any) -> Any:
    with using_threads(threads or 1), hold_blas(threads, may_raise=False) if threads else nullcontext():
        return function(*arguments)


def has_local_pool() -> bool:
    """Whether Dask would run tasks on its own threads or processes, and not on a cluster or an executor."""
    from dask.base import get_scheduler, named_schedulers

    scheduler = get_scheduler()  # type: ignore[no-untyped-call]
    return scheduler in (None, named_schedulers["threads"], named_schedulers.get("processes"))


def _scheduling(client: Any) -> dict[str, Any]:
    if client is not None:
        return {"scheduler": client}
    asked = asked_threads()
    return {"num_workers": asked} if asked and has_local_pool() else {}


def compute_tasks(tasks: Sequence[Any], client: Any = None) -> list[Any]:
    """Their results, from a `distributed.Client` or else from the current scheduler."""
    from dask.base import compute

    with _naming_lost_work(client):
        return list(compute(*tasks, **_scheduling(client)))  # type: ignore[no-untyped-call]


def persist_tasks(tasks: Sequence[Any]) -> list[Any]:
    """The same tasks, with their results kept where the current scheduler computes them."""
    from dask.base import persist

    with _naming_lost_work():
        return list(persist(*tasks, **_scheduling(None)))  # type: ignore[no-untyped-call]


@contextmanager
def _naming_lost_work(client: Any = None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        closed = getattr(sys.modules.get("distributed.client"), "ClosedClientError", CancelledError)
        # An old Dask raises a bare Exception for a closed client.
        if not isinstance(error, CancelledError | closed) and getattr(client, "status", None) != "closed":
            raise
        raise LmmError(
            "Dask cancelled the work, or lost data that it needs, as when a cluster is restarted or its "
            "client is closed. With an open client, persist again any data that was persisted, and make the "
            "model again."
        ) from error
