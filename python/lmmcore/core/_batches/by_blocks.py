"""A matrix of responses, fitted here or on Dask's workers."""

from __future__ import annotations

import itertools
import pickle
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import read_mask
from ..._common.tasks import compute_tasks, has_local_pool, is_dask, task
from ..._common.threads import using_threads
from ..._common.types import Floats, Mask, Sliceable
from ..._errors import LmmError
from .._compiled import Compiled
from .._fitting import Request
from .._input.reading import read_vector
from .batch import Batch, fit_responses
from .extras import Extras
from .reader import ColumnReader


class _Job(NamedTuple):
    """All that a block of responses needs. It is pickled for Dask."""

    compiled: Compiled
    request: Request
    extras: Extras
    rows: Mask | None  # None if the matrices have just the design's rows
    offset: Floats | None

    def run(self, Y: ColumnReader, W: ColumnReader | None, first: int = 0) -> Batch:
        """`first` is the place of their first column in the caller's matrices."""

        def on_rows_used(reader: ColumnReader, block: slice) -> Floats:
            part = reader.transposed(block)
            return part if self.rows is None else part[:, self.rows]

        def responses(block: slice) -> Floats:
            part = on_rows_used(Y, block)
            if self.offset is not None:
                part -= self.offset
            return part

        def weights(reader: ColumnReader, block: slice) -> Floats:
            part = on_rows_used(reader, block)
            if (is_bad := (part < 0) | (part == np.inf)).any():
                column, row = np.argwhere(is_bad)[0]
                raise LmmError(
                    f"The weight in row {row if self.rows is None else np.flatnonzero(self.rows)[row]} of "
                    f"column {first + block.start + column} (counting from 0) is {part[column, row]:g}. "
                    "Weights must be finite and not negative; 0 leaves a row out."
                )
            return part

        return fit_responses(
            self.compiled,
            responses,
            Y.count,
            self.request,
            self.extras,
            None if W is None else partial(weights, W),
        )


def read_responses(
    Y: Sliceable | ArrayLike, weights: Sliceable | ArrayLike | None
) -> tuple[ColumnReader, ColumnReader | None]:
    """Readers of both."""
    responses = ColumnReader(Y, "Y", "response")
    if weights is None:
        return responses, None
    if isinstance(weights, str) or len(getattr(weights, "shape", ())) == 1:
        raise LmmError(
            "weights must be a matrix shaped like Y. Give those that all responses share to the model."
        )
    (own := ColumnReader(weights, "weights", "response")).require_like(responses)
    return responses, own


def fit_matrix(
    compiled: Compiled,
    Y: ColumnReader,
    W: ColumnReader | None,
    request: Request,
    extras: Extras,
    rows: ArrayLike | None,
    offset: ArrayLike | None,
) -> Batch:
    """The fits of `Design.fit_many`."""
    mask = None if rows is None else read_mask(rows, "rows")
    if mask is not None and mask.sum() != compiled.nobs:
        raise LmmError(f"rows chooses {mask.sum():,} rows, but the design has {compiled.nobs:,}.")
    shift = None if offset is None else read_vector(offset, "offset", compiled.nobs)
    Y.require_rows(compiled.nobs if mask is None else len(mask), compiled.nobs)
    job = _Job(compiled, request, extras, None if Y.num_rows == compiled.nobs else mask, shift)
    lazy = [reader.matrix for reader in (Y, W) if reader and is_dask(reader.matrix)]
    return _fit_by_blocks(job, Y, W, lazy[0]) if lazy else job.run(Y, W)


def _fit_by_blocks(job: _Job, Y: ColumnReader, W: ColumnReader | None, lazy: Any) -> Batch:
    """The chunks of the Dask array `lazy` decide the blocks."""
    control = job.request.control
    if control.progress:
        raise LmmError("Dask runs these fits. Leave out progress=, and follow them on Dask's dashboard.")
    if lazy.numblocks[0] > 1:
        lazy = lazy.rechunk({0: -1, 1: "auto"})
    edges = [0, *itertools.accumulate(filter(None, lazy.chunks[1]))]
    threads = control.threads or 1
    at_once = min(threads, len(edges) - 1) if control.threads and has_local_pool() else None
    control = replace(control, threads=threads // (at_once or 1), progress=False)
    with using_threads(at_once):
        # Unpickling reduces the design, which is work for a worker and not for the scheduler.
        loaded = task(
            partial(pickle.loads, pickle.dumps(job._replace(request=job.request._replace(control=control))))
        )
        blocks = zip(edges, *(_lazy_blocks(reader, edges) for reader in (Y, W) if reader), strict=False)
        parts = compute_tasks([task(_fit_block, loaded, *block) for block in blocks])
    return Batch(*map(np.concatenate, zip(*parts, strict=True)))


def _lazy_blocks(reader: ColumnReader, edges: list[int]) -> list[Any]:
    """A task for the columns between each two edges."""
    from dask.array.core import from_array

    matrix, chunks = reader.matrix, ((reader.num_rows,), tuple(np.diff(edges).tolist()))
    if is_dask(matrix):
        return list(matrix.rechunk(chunks).to_delayed()[0])
    if isinstance(matrix, np.ndarray) or reader.labels is not None or hasattr(matrix, "dims"):
        # Dask would copy these whole.
        return [task(partial(np.asarray, reader.columns(slice(*pair)))) for pair in itertools.pairwise(edges)]
    return list(from_array(matrix, chunks, name=False).to_delayed()[0])  # type: ignore[no-untyped-call]


def _fit_block(job: _Job, first: int, Y: Sliceable, weights: Sliceable | None = None) -> Batch:
    return job.run(*read_responses(Y, weights), first)
