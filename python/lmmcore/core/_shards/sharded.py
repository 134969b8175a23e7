"""A design whose rows are in shards that may be held elsewhere. The core's one driver fits it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import check_count, read_sigma
from ..._common.keywords import refuses_unknown
from ..._common.methods import LIKELIHOOD_METHODS, ON_DISTANCES
from ..._common.sharing import data_of
from ..._common.threads import asked_threads, using_threads
from ..._common.types import Floats
from ..._errors import LmmError
from .. import _native
from .._compiled import Compiled
from .._control import Control
from .._design import Design, read_names
from .._fitting import fit_response, read_request
from .._input.columns import Columns
from .._input.grouping import Grouping
from .._input.residual import unchecked_residual
from .._input.residual_times import Spacing
from .._runtime import num_threads
from .._solution import Solution
from .outline import digest, outline_of
from .shard import Agreement, Shard, ShardRows, on_rows, rows_in

Result = TypeVar("Result")

# On another kind of processor, the same question differs by rounding.
_ROUNDING_BETWEEN_MACHINES = 1e-11
# How many of its steps in time each shard proposes as the median, in each round.
_PROPOSALS = 64
_IS_KEEPING = ContextVar("lmmcore_is_keeping_answers", default=False)


@runtime_checkable
class ShardPool(Protocol):
    """Holds the shards of a `ShardedDesign`, in a fixed order, and runs picklable functions on them."""

    def total(self, function: Callable[[Shard], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        """The sums of the shards' arrays, place by place. Add them in an order that never changes."""

    def gather(self, function: Callable[[Shard], Result]) -> list[Result]:
        """Each shard's result."""


class _InProcess:
    def __init__(self, shards: Sequence[Shard]) -> None:
        self._shards = list(shards)

    def total(self, function: Callable[[Shard], tuple[Floats, ...]]) -> tuple[Floats, ...]:
        return tuple(np.sum(arrays, axis=0) for arrays in zip(*self.gather(function), strict=True))

    def gather(self, function: Callable[[Shard], Result]) -> list[Result]:
        return [function(shard) for shard in self._shards]


@refuses_unknown
class ShardedDesign(Design):
    """A `Design` whose rows and response are in shards. It fits as one with all their rows would.

    Only sums pass between it and the shards, so give None wherever a method takes `y`. A solution fetches
    `ranef` and `ranef_cov` when they are read, with the levels of one shard after those of another. It has no
    `fitted` or `project`, and the design has no `with_weights` or `fit_many`. The grouping of each of its
    `terms` has the `num_levels` of all shards together.

    Args:
        shards: A list of `Shard` objects, or a `ShardPool` that holds them elsewhere.
        sigma: The residual standard deviation, if it is known.
        names: As in `Design`.
        threads: How many threads to use in this process, unless a fit's `Control` says otherwise.
    """

    __slots__ = ("_outline",)

    def __init__(
        self,
        shards: Sequence[Shard] | ShardPool,
        *,
        sigma: float | None = None,
        names: Sequence[str] | None = None,
        threads: int | None = None,
    ) -> None:
        if threads is not None:
            check_count(threads, "threads", 1)
        sigma = read_sigma(sigma)
        if not isinstance(shards, ShardPool | Sequence):
            raise LmmError("shards must be a list of Shard objects, or have the methods total and gather.")
        pool = shards if isinstance(shards, ShardPool) else _InProcess(shards)
        with using_threads(threads):
            if not (digests := pool.gather(digest)):
                raise LmmError("There are no shards. Give at least one.")
            outline, agreement = _agree(pool, outline_of(digests), sigma)
        self._outline = outline
        self._compiled = _ShardedCompiled(
            outline, agreement, _Exchange(pool, agreement, threads), threads, read_names(names, outline.X)
        )
        _native.check_outline(self._compiled.model, num_threads(threads))

    def _response(self, y: object) -> Floats:
        if y is not None:
            raise LmmError("The shards hold the response, so y must be None. For another, make new shards.")
        return self._outline.y

    def fit(
        self,
        y: ArrayLike | Columns | None = None,
        *,
        method: str = "reml",
        algorithm: str = "auto",
        control: Control | None = None,
        name: str = "y",
    ) -> Solution:
        """As `Design.fit`, for the shards' response."""
        response, request = self._response(y), read_request(self._compiled, method, algorithm, control)
        with using_threads(request.control.threads):
            solution = fit_response(self._compiled, response, request, str(name))
            if solution.method in LIKELIHOOD_METHODS:
                with _keeping_answers():
                    solution.variability.parameters()
                    solution.variability.joint(np.ones((1, len(solution.coef))))
        return Solution(solution)


def _agree(pool: ShardPool, outline: ShardRows, sigma: float | None) -> tuple[ShardRows, Agreement]:
    conditioning = _native.condition_outline(outline.spec(sigma), num_threads(None))
    census, *others = pool.gather(partial(_take_census, conditioning))
    for other in others:
        census.add(other)
    if (
        (residual := outline.residual) is not None
        and residual.structure in ON_DISTANCES
        and not residual.coordinates
    ):
        unit, median = census.time_unit, _median_step(pool)
        census.set_median_step(median)
        distances = Spacing(
            unit, median, residual.structure == "ar1" and census.has_whole_steps and unit % 2 == 1
        )
        outline = replace(outline, residual=unchecked_residual(data_of(residual)._replace(spacing=distances)))
    return outline, Agreement(conditioning, census, sigma)


def _take_census(conditioning: _native.Conditioning, shard: Shard) -> _native.Census:
    return _native.take_census(rows_in(shard).spec(None), conditioning, num_threads(None))


def _median_step(pool: ShardPool) -> float:
    """Exactly: each round ranks some proposals, and keeps the gap between two in which the median lies."""
    low, high = -np.inf, np.inf
    while len(proposals := np.unique(np.concatenate(pool.gather(partial(_propose_steps, low, high))))):
        below, up_to, count = pool.total(partial(_rank_steps, proposals))
        rank = count // 2
        if (is_median := (below <= rank) & (rank < up_to)).any():
            return float(proposals[is_median][0])
        low, high = proposals[up_to <= rank].max(initial=low), proposals[below > rank].min(initial=high)
    return 1.0  # No group has two rows.


def _propose_steps(low: float, high: float, shard: Shard) -> Floats:
    steps = rows_in(shard).steps
    steps = steps[np.searchsorted(steps, low, "right") : np.searchsorted(steps, high)]
    return np.unique(steps[:: len(steps) // _PROPOSALS + 1])


def _rank_steps(proposals: Floats, shard: Shard) -> tuple[Floats, ...]:
    steps = rows_in(shard).steps
    ranks = np.searchsorted(steps, proposals), np.searchsorted(steps, proposals, "right"), len(steps)
    return tuple(np.asarray(each, np.float64) for each in ranks)


@contextmanager
def _keeping_answers() -> Iterator[None]:
    """What the shards are asked within can be asked again after they have gone."""
    token = _IS_KEEPING.set(True)
    try:
        yield
    finally:
        _IS_KEEPING.reset(token)


class _Exchange:
    """Carries the core's questions to the shards. It keeps those that Satterthwaite's tests of a fit need."""

    def __init__(self, pool: ShardPool, agreement: Agreement, threads: int | None) -> None:
        self.pool, self._agreement, self._threads = pool, agreement, threads
        self._kept: list[tuple[_native.Question, tuple[Floats, ...]]] = []
        self._tolerance = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _tolerance=_ROUNDING_BETWEEN_MACHINES)

    def total(self, question: _native.Question) -> tuple[Floats, ...]:
        for earlier, sums in self._kept:
            if question.is_near(earlier, self._tolerance):
                return sums
        with using_threads(asked_threads() or self._threads):
            sums = self.pool.total(partial(_answer, self._agreement, question))
        if _IS_KEEPING.get():
            self._kept.append((question, sums))
        return sums

    def gather(self, question: _native.Question) -> list[tuple[Floats, ...]]:
        with using_threads(asked_threads() or self._threads):
            return self.pool.gather(partial(_answer, self._agreement, question))


def _answer(agreement: Agreement, question: _native.Question, shard: Shard) -> tuple[Floats, ...]:
    return rows_in(shard).answer(agreement, question)


class _ShardedCompiled(Compiled):
    """The outline, with an engine that is a sum over the shards."""

    def __init__(
        self,
        outline: ShardRows,
        agreement: Agreement,
        exchange: _Exchange,
        threads: int | None,
        names: tuple[str, ...] | None,
    ) -> None:
        self._outline, self._agreement, self._exchange = outline, agreement, exchange
        arrays = outline.X, outline.terms, outline.weights
        super().__init__(
            *arrays, agreement.sigma, threads, outline.residual, outline.compression, names=names
        )

    def _compile(self, spec: _native.DesignSpec) -> _native.Model:
        agreed, exchange, threads = self._agreement, self._exchange, num_threads(self.threads)
        return _native.model_of_shards(
            spec, agreed.conditioning, agreed.census, exchange.total, exchange.gather, threads
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _ShardedCompiled, (self._outline, self._agreement, self._exchange, self.threads, self.names)

    @property
    def can_gather_levels(self) -> bool:
        """With a residual structure, the shards' rows are all rows."""
        return self.residual is None

    def with_levels(self) -> Compiled:
        """It gathers the shards' rows."""
        if not self.can_gather_levels:
            self.require_rows()
        return self._gathered

    @cached_property
    def _gathered(self) -> Compiled:
        parts = self._exchange.pool.gather(rows_in)
        terms = []
        for own in zip(*(part.terms for part in parts), strict=True):
            groupings, matrices = [term.grouping for term in own], [term.Z for term in own]
            firsts = np.cumsum([0, *(grouping.num_levels for grouping in groupings)]).tolist()
            codes = np.concatenate(
                [each.codes + first for each, first in zip(groupings, firsts, strict=False)]
            )
            terms.append(on_rows(own[0], Grouping(codes, firsts[-1]), _stacked(matrices)))
        weights = np.concatenate([np.ones(len(p.y)) if p.weights is None else p.weights for p in parts])
        return Compiled(
            _stacked([part.X for part in parts]),
            tuple(terms),
            weights,
            self.sigma,
            self.threads,
            compression=self.compression,
            conditioning=self.model.conditioning_of_factors(),
        )


def _stacked(parts: Sequence[Columns]) -> Columns:
    dense = {
        j: None if column is None else np.concatenate([part.column(j) for part in parts])
        for j, column in parts[0].dense.items()
    }
    return Columns(sum(part.num_rows for part in parts), parts[0].num_columns, dense)
