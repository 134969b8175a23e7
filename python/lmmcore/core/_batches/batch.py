"""Many fits of one design, run in the compiled core a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.progress import blocks
from ..._common.sharing import data_of
from ..._common.types import AnyArray, Codes, Floats, Mask, Positions
from ..._errors import LmmError
from .. import _native
from .._compiled import Compiled
from .._control import Control
from .._fitting import Request
from .._fixed_point import find_fixed_point
from .._inference.residual_parts import describe, shapes_of_parts
from .._input.entries import entries_of_rows
from .._memory import require_room
from .._runtime import num_threads
from .extras import Extras
from .subset import on_subset, rows_of_clusters


class _Sample(NamedTuple):
    """The rows of one fit."""

    y: Floats
    rows: Positions
    design: Callable[[], Compiled]


# In the order of the core's codes.
STATUSES = (
    "ok",
    "not_converged",
    "constant",
    "no_residual",
    "out_of_range",
    "infinite",
    "too_few_rows",
    "rank_lost",
    "missing",
    "aliased",
)


class Batch(NamedTuple):
    """A row for each fit, with NaN where there is no value. What was not asked for has no columns."""

    coef: Floats
    se: Floats
    df: Floats
    # The entries of each term's relative covariance, and then the residuals' parameters. Where the variance
    # depends on the fitted values each fit has a design of its own, so those are `ResidualParts.flat`.
    covariances: Floats
    sigma: Floats
    criterion: Floats
    ratio: Floats  # as `Diagnostics.rho`
    estimate: Floats  # of each hypothesis's first row
    estimate_se: Floats
    F: Floats
    df_den: Floats
    variances: Floats  # the means over the rows, relative to sigma^2: of each term, and then of the residuals
    vcov: Floats
    residuals: Floats
    modes: Floats  # term after term, and level after level; with a known covariance, all that it has
    status: NDArray[np.int32]
    singular: NDArray[np.int32]
    nobs: NDArray[np.int32]

    @property
    def is_ok(self) -> Mask:
        """Whether each was fitted and converged."""
        return np.asarray(self.status == STATUSES.index("ok"))


def fit_responses(
    compiled: Compiled,
    responses: Callable[[slice], Floats],
    count: int,
    request: Request,
    extras: Extras,
    weights: Callable[[slice], Floats] | None = None,
) -> Batch:
    """`responses(block)` has a row for each response of the block, with NaN for a value that is missing.

    `weights(block)` is shaped like it. They multiply the design's own, and 0 or NaN leaves a row out.
    """

    def run(block: slice) -> _native.Batch:
        Y = np.ascontiguousarray(responses(block), np.float64)
        W = None if weights is None else np.ascontiguousarray(weights(block), np.float64)
        call = compiled.call(Y, request.method, request.control.threads)
        return _native.fit_many(compiled.model, call, W, block.stop - block.start, request.options(), extras)

    if not compiled.depends_on_fitted:
        return _gather(compiled, run, count, request.control)

    def samples(block: slice) -> Iterator[_Sample]:
        Y = responses(block)
        for y, own in zip(Y, [None] * len(Y) if weights is None else weights(block), strict=True):
            rows = np.flatnonzero(~np.isnan(y) & (True if own is None else own > 0))
            yield _Sample(y[rows], rows, partial(_design_of, compiled, rows, own))

    return _to_fixed_points(compiled, run, samples, count, request, extras)


def _design_of(compiled: Compiled, rows: Positions, weights: Floats | None) -> Compiled:
    design = compiled if len(rows) == compiled.nobs else on_subset(compiled, rows)
    if weights is None:
        return design
    return design.with_weights(weights[rows] * (1.0 if design.weights is None else design.weights))


def fit_resamples(
    compiled: Compiled,
    y: Floats,
    clusters: Codes,
    draws: Callable[[slice], NDArray[np.int32]],
    count: int,
    request: Request,
) -> Batch:
    """`draws(block)` has a row of cluster codes for each resample. Nested groupings get new levels."""
    num_clusters = int(clusters.max()) + 1

    def run(block: slice) -> _native.Batch:
        call = compiled.call(y, request.method, request.control.threads)
        return _native.fit_resamples(
            compiled.model, call, request.options(), clusters, num_clusters, draws(block).T
        )

    if not compiled.depends_on_fitted:
        return _gather(compiled, run, count, request.control)

    def samples(block: slice) -> Iterator[_Sample]:
        for drawn in draws(block):
            rows, copies = rows_of_clusters(clusters, drawn)
            yield _Sample(y[rows], rows, partial(on_subset, compiled, rows, clusters, copies))

    return _to_fixed_points(compiled, run, samples, count, request, Extras(keep=("ratio",)))


def _to_fixed_points(
    compiled: Compiled,
    run: Callable[[slice], _native.Batch],
    samples: Callable[[slice], Iterator[_Sample]],
    count: int,
    request: Request,
    extras: Extras,
) -> Batch:
    """For a residual variance that depends on the fitted values. `run` gives the first round of all fits,
    which tells those that cannot be made.
    """
    assert compiled.residual is not None
    quiet = request._replace(control=replace(request.control, progress=False))
    batch, width = _gather(compiled, run, count, quiet.control), sum(size * size for size in compiled.sizes())
    batch = batch._replace(
        covariances=np.empty((count, width + sum(map(math.prod, shapes_of_parts(compiled.residual)))))
    )
    for values in batch:
        if values.dtype.kind == "f":
            values.fill(np.nan)
    batch.singular.fill(0)
    failed = STATUSES.index("not_converged")
    for block in blocks(count, compiled.X.num_rows, 1, request.control.progress, "fits"):
        for row, (y, rows, design) in enumerate(samples(block), block.start):
            if batch.status[row] > failed:
                continue
            try:
                solution, last = find_fixed_point(design(), y, quiet)
            except LmmError:  # as for fitted values that are all the same
                batch.status[row] = failed
                continue
            own = fit_responses(solution.compiled, y[None].__getitem__, 1, last, extras)
            parts = describe(solution.compiled, own.covariances[:, width:]).flat()
            own = own._replace(covariances=np.c_[own.covariances[:, :width], parts])
            places = {"residuals": rows, "modes": _has_rows(compiled, rows)}
            for name in Batch._fields:
                if (part := getattr(own, name)).size:
                    getattr(batch, name)[row, places.get(name, ...)] = part[0]
            if not solution.search.converged:
                batch.status[row] = max(batch.status[row], failed)
    return batch


def _has_rows(compiled: Compiled, rows: Positions) -> Mask:
    """For each entry of `Batch.modes`, whether the design of some rows has it."""
    parts: list[Mask] = [np.empty(0, bool)]
    for term in compiled.terms:
        starts, grouping, _ = term.entries
        own = grouping.codes[rows if starts is None else entries_of_rows(starts, rows)[1]]
        is_seen = np.bincount(own, minlength=grouping.num_levels) > 0
        is_kept = is_seen if term.known is None else np.ones(data_of(term.known).size, bool)
        parts.append(is_kept.repeat(term.num_effects))
    return np.concatenate(parts)


def _gather(compiled: Compiled, run: Callable[[slice], _native.Batch], count: int, control: Control) -> Batch:
    """`count` is at least 1."""
    threads = control.threads or compiled.threads
    arrays: list[AnyArray] = []
    with compiled.blas_limit(threads):
        for block in blocks(count, compiled.X.num_rows, num_threads(threads), control.progress, "fits"):
            found = run(block)
            parts = [getattr(found, name).T for name in Batch._fields]
            if not arrays:
                numbers = float(count) * sum(part[:1].size for part in parts)
                require_room(
                    numbers, f"The results of {count:,} fits", "Make fewer fits at a time, or keep less."
                )
                arrays = [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
            for whole, part in zip(arrays, parts, strict=True):
                whole[block] = part
    batch = Batch(*arrays)
    # A variance that has left double precision, for which one fit is refused.
    least, most = _native.LEAST_SD, _native.MOST_SD
    lost = ((batch.se < least) | (batch.se == np.inf)).any(axis=1)
    sds, sigma = np.sqrt(batch.covariances[:, _variance_places(compiled)]), batch.sigma[:, None]
    lost |= ((sds > most / np.maximum(sigma, 1)) | ((sds > 0) & (sds < least / sigma))).any(axis=1)
    if lost.any():
        batch.status[lost] = STATUSES.index("out_of_range")
        for values in batch:
            if values.dtype.kind == "f":
                values[lost] = np.nan
    return batch


def _variance_places(compiled: Compiled) -> list[int]:
    """Those of the terms' diagonal entries in `Batch.covariances`."""
    first, places = 0, list[int]()
    for size in compiled.sizes():
        places += range(first, first + size * size, size + 1)
        first += size * size
    return places
