"""Dask, imported only when a caller hands over one of its collections."""

from __future__ import annotations

import pickle
import sys
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import LmmError
from ._batch import Batch
from ._control import Control
from ._many import ManyFits
from ._responses import Responses


def is_dask(value: object) -> bool:
    """Whether it is a Dask collection, such as a DataFrame or an array. An xarray in memory is not."""
    if not hasattr(type(value), "__dask_graph__") or "dask" not in sys.modules:
        return False
    return bool(sys.modules["dask"].is_dask_collection(value))


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A lazy call. Dask takes apart what it finds among the arguments, so bind all but other tasks."""
    from dask.delayed import delayed

    name = getattr(getattr(function, "func", function), "__name__", "levels").strip("_")
    return delayed(function, pure=False)(*arguments, dask_key_name=f"lmmcore_{name}-{uuid.uuid4().hex}")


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
    from dask.base import compute

    if control.progress:
        raise LmmError("Dask runs these fits. Leave out progress=, and follow them on Dask's dashboard.")
    if Y.numblocks[0] > 1:
        Y = Y.rechunk({0: -1, 1: "auto"})
    # Dask already runs a task for each core.
    control = replace(control, threads=control.threads or 1, progress=False)
    # Unpickling reduces the design, which is work for a worker and not for the scheduler.
    loaded = task(partial(pickle.loads, pickle.dumps(partial(fit, control=control))))
    blocks = [block for block, size in zip(Y.to_delayed()[0], Y.chunks[1], strict=True) if size]
    parts = compute(*[task(_fit_block, loaded, block) for block in blocks])  # type: ignore[no-untyped-call]
    whole: ManyFits = parts[0]
    whole._batch = Batch(*map(np.concatenate, zip(*(part._batch for part in parts), strict=True)))
    return whole


def _fit_block(fit: Callable[..., ManyFits], block: Any) -> ManyFits:
    return fit(Responses(block))
