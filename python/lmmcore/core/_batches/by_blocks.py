"""A matrix of responses, fitted here or on Dask's workers."""

from __future__ import annotations

import pickle
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import read_mask
from ..._common.methods import LIKELIHOOD_METHODS, require_likelihood
from ..._common.tasks import compute_tasks, has_local_pool, is_dask, task
from ..._common.threads import using_threads
from ..._common.types import Floats, Mask, Sliceable
from ..._errors import LmmError
from .._compiled import Compiled
from .._fitting import Request
from .._inference.hypothesis import Hypothesis, read_contrast
from .._input.reading import read_vector
from .batch import Batch, fit_responses
from .many import ManyFits
from .responses import Responses


class _Job(NamedTuple):
    """All that a block of responses needs. It is pickled for Dask."""

    compiled: Compiled
    request: Request
    tests: Hypothesis | None
    rows: Mask | None
    offset: Floats | None

    def run(self, responses: Responses) -> Batch:
        def on_rows_used(block: slice) -> Floats:
            part = responses(block)
            if self.rows is not None and responses.num_rows == len(self.rows):
                part = part[:, self.rows]
            if self.offset is not None:
                part -= self.offset
            return part

        return fit_responses(self.compiled, on_rows_used, responses.count, self.request, tests=self.tests)


def fit_matrix(
    compiled: Compiled,
    Y: Sliceable | ArrayLike,
    request: Request,
    contrast: ArrayLike | None,
    values: ArrayLike | None,
    rows: ArrayLike | None,
    offset: ArrayLike | None,
) -> ManyFits:
    """`Design.fit_many`."""
    compiled.require_rows()
    if contrast is not None:
        hypothesis = read_contrast(compiled, contrast, 0.0 if values is None else values)
        require_likelihood(request.method, "The test of a contrast")
    elif values is not None:
        raise LmmError("values is the right side of a hypothesis. Give its contrast too.")
    else:
        hypothesis = Hypothesis(np.empty((0, compiled.X.num_columns)), np.empty(0))
    mask = None if rows is None else read_mask(rows, "rows")
    if mask is not None and mask.sum() != compiled.nobs:
        raise LmmError(f"rows chooses {mask.sum():,} rows, but the design has {compiled.nobs:,}.")
    tests = hypothesis if request.method in LIKELIHOOD_METHODS else None
    job = _Job(
        compiled,
        request,
        tests,
        mask,
        None if offset is None else read_vector(offset, "offset", compiled.nobs),
    )
    matrix = _unwrapped(Y)
    responses = Responses(matrix)
    responses.require_rows(compiled.nobs if mask is None else len(mask), compiled.nobs)
    batch = _fit_by_blocks(job, matrix) if is_dask(matrix) else job.run(responses)
    return ManyFits(batch, compiled.sizes(), hypothesis, compiled.names)


def _unwrapped(Y: Any) -> Any:
    if is_dask(Y) and hasattr(Y, "dims") and hasattr(Y, "data"):
        Y = Y.data  # of an xarray
    if is_dask(Y) and (not hasattr(Y, "rechunk") or np.isnan(Y.shape).any()):
        raise LmmError(
            "Y must be a Dask array of known shape. Call .compute_chunk_sizes() on an array, or "
            ".to_dask_array(lengths=True) on a DataFrame."
        )
    return Y


def _fit_by_blocks(job: _Job, Y: Any) -> Batch:
    control = job.request.control
    if control.progress:
        raise LmmError("Dask runs these fits. Leave out progress=, and follow them on Dask's dashboard.")
    if Y.numblocks[0] > 1:
        Y = Y.rechunk({0: -1, 1: "auto"})
    blocks = [block for block, size in zip(Y.to_delayed()[0], Y.chunks[1], strict=True) if size]
    threads = control.threads or 1
    at_once = min(threads, len(blocks)) if control.threads and has_local_pool() else None
    control = replace(control, threads=threads // (at_once or 1), progress=False)
    with using_threads(at_once):
        # Unpickling reduces the design, which is work for a worker and not for the scheduler.
        loaded = task(
            partial(pickle.loads, pickle.dumps(job._replace(request=job.request._replace(control=control))))
        )
        parts = compute_tasks([task(_fit_block, loaded, block) for block in blocks])
    return Batch(*map(np.concatenate, zip(*parts, strict=True)))


def _fit_block(job: _Job, block: Sliceable) -> Batch:
    return job.run(Responses(block))
