"""A model on a Dask DataFrame. With one grouping, its levels are dealt out to shards on the workers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from .._errors import LmmError
from .._formula import Rows, Spec
from .._formula.tables.text_checks import bare_label, check_labels, suspect_labels
from .._formula.tables.values import Factor, cross
from .._formula.variables.groups import GroupLevels
from .._labels import canonical_list, object_array, spelled
from .._problem import Problem
from ..core._columns import Codes, Grouping
from ..core._inputs import read_sigma
from ..core._level_blocks import LevelBlocks, factor_levels
from ..core._remote import Conditioning, RemoteDesign, conditioning_of
from ..core._runtime import using_threads
from ..core._tasks import task
from .cluster import Held, Partitions, tree
from .joining import join_factors
from .passes import Pass, Request, Tally, add_tallies, hash_labels
from .problem import compile_reduced, gathered_problem, read_request, refuse_blocks
from .reduced import Plan, Reduced, merge_reduced
from .survey import survey

# The sums have k^4 and (k p)^2 numbers, for k effects and p fixed columns.
_MOST_EFFECTS = 24
_MOST_FIXED = 256
_MOST_PAIRS = 1024
_LEAST_SHARDS = 16
_NUMBERS_A_SHARD = 2**25
# Up to this many declared levels travel with every piece, which keeps their order.
_FEW_LEVELS = 10_000


def problem_from_dask(
    text: str,
    frame: Any,
    threads: int | None,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    sigma: float | None = None,
    residual: Any = None,
    known: Any = None,
) -> Problem:
    """See `Model`."""
    refuse_blocks(residual, known)
    request, sigma = read_request(text, weights, offset, missing), read_sigma(sigma)
    with using_threads(threads):
        return _read_partitions(request, Partitions(frame, request), missing, sigma, threads)


def _read_partitions(
    request: Request, source: Partitions, missing: str, sigma: float | None, threads: int | None
) -> Problem:
    spec, rows = survey(request, source, missing)
    k, p = sum(len(layout.names) for layout in spec.random), len(spec.fixed.names)
    is_structured = any(term.structure not in ("us", "diag") for term in spec.formula.random)
    if len(spec.groups) != 1 or is_structured or k > _MOST_EFFECTS or p > _MOST_FIXED or k * p > _MOST_PAIRS:
        return gathered_problem(Plan(request, spec, sparse=True), source, rows, sigma, threads)
    return _sharded_problem(Plan(request, spec, sparse=False), source, rows, sigma, threads)


def _sharded_problem(
    plan: Plan, source: Partitions, rows: Rows, sigma: float | None, threads: int | None
) -> Problem:
    read = source.read(Pass[Any](plan.request, plan.read, merge_reduced))
    # It depends on the data alone, so the order of every sum does too.
    count = min(len(read), max(_LEAST_SHARDS, math.ceil(rows.used * plan.width / _NUMBERS_A_SHARD)))
    dealt = [task(partial(_deal, count), part) for part in read]
    shards = Held(
        [task(_collect, *[task(itemgetter(shard), pieces) for pieces in dealt]) for shard in range(count)]
    )
    tallies, suspects = zip(*shards.gather(_inspect), strict=True)
    source.check(add_tallies(tallies))
    formula = plan.request.formula
    for key, parts in zip(formula.groupers, zip(*suspects, strict=True), strict=True):
        if key not in plan.spec.predictors:
            check_labels(join_factors(parts), formula.nodes[key].name)
    (whole,) = shards.compute([tree(_merge_outlines, shards.map(_outline))])
    _check_effects(plan.spec, whole.num_levels, rows.used, sigma)

    ((name, group),) = plan.spec.groups.items()
    reduced, grouping = _made_up_levels(whole)
    bound, outline = compile_reduced(plan, reduced, {name: grouping}, rows, sigma, threads)
    conditioning = conditioning_of(outline, reduced.columns[-1])
    blocks = Held(shards.map(partial(_factorise, plan, conditioning)))
    design = RemoteDesign(outline, conditioning, blocks, whole.num_levels, 1 / whole.relative_squares)
    groups = {name: group._replace(levels=_HeldLevels(group.levels, whole.num_levels, blocks))}
    return Problem(bound._replace(spec=replace(plan.spec, groups=groups)), design, sigma is not None)


@dataclass(frozen=True)
class _Shard:
    """The rows of some levels, if there are any. Each chunk's tally and pooled rows go to the first shard."""

    tally: Tally
    reduced: Reduced | None

    def __sizeof__(self) -> int:
        return 0 if self.reduced is None else self.reduced.__sizeof__()


def _deal(count: int, read: tuple[Tally, Reduced | None]) -> list[_Shard]:
    (tally, reduced), nothing = read, Tally(0, {}, {})
    if reduced is None:
        return [_Shard(nothing if shard else tally, None) for shard in range(count)]
    hashes = np.zeros(len(reduced), np.uint64)
    for factor in reduced.labels:
        used = factor.without_unused()
        labels = used.levels
        if labels.dtype == object and factor.origin == "number":  # Another chunk's may be of a NumPy type.
            labels = labels.astype(np.float64)
        elif labels.dtype == object:  # Labels that look alike meet in one shard, where they are noticed.
            labels = object_array([bare_label(spelled(label)) for label in canonical_list(labels)])
        hashes = hashes * np.uint64(1_000_003) + hash_labels(labels)[used.codes]
    shards = ((hashes >> np.uint64(24)) % np.uint64(count)).astype(np.intp)
    ends = np.cumsum(np.bincount(shards, minlength=count))[:-1]
    pieces = [reduced.take(rows) for rows in np.split(np.argsort(shards, kind="stable"), ends)]
    pieces = [replace(piece, labels=list(map(_lightened, piece.labels))) for piece in pieces]
    first = replace(reduced, labels=pieces[0].labels, columns=pieces[0].columns, weights=pieces[0].weights)
    return [_Shard(tally, first), *(_Shard(nothing, piece) for piece in pieces[1:])]


def _lightened(factor: Factor) -> Factor:
    return (
        factor
        if factor.origin == "declared" and len(factor.levels) <= _FEW_LEVELS
        else factor.without_unused()
    )


def _collect(*pieces: _Shard) -> _Shard:
    parts = [piece.reduced for piece in pieces if piece.reduced is not None]
    return _Shard(add_tallies(piece.tally for piece in pieces), merge_reduced(parts) if parts else None)


def _inspect(shard: _Shard) -> tuple[Tally, list[Factor]]:
    """With the few labels of each variable that might deserve a warning."""
    suspects = []
    for factor in [] if shard.reduced is None else shard.reduced.labels:
        labels = factor.without_unused().levels.tolist() if factor.levels.dtype == object else []
        found = list(dict.fromkeys(suspect_labels([label for label in labels if isinstance(label, str)])))
        suspects.append(
            Factor(np.arange(len(found), dtype=np.int32), object_array(found), factor.origin, False)
        )
    return shard.tally, suspects


def _levels_of(reduced: Reduced) -> tuple[Grouping, tuple[Factor, ...]]:
    """The rows' levels, and each level's labels."""
    codes, cells = cross([factor.without_unused() for factor in reduced.labels])
    grouping = Grouping(codes, len(cells[0]))
    rows: Any = np.empty(grouping.num_levels, np.intp)
    rows[grouping.codes] = np.arange(len(reduced))
    return grouping, tuple(factor.take(rows) for factor in reduced.labels)


@dataclass(frozen=True)
class _Outline:
    """A few rows without labels that have the cross-products of some levels, and those levels' sizes."""

    reduced: Reduced
    num_levels: int
    weight: float
    relative_squares: float  # the sum of the levels' squared shares of the weight


def _outline(shard: _Shard) -> _Outline:
    reduced = shard.reduced
    assert reduced is not None
    sizes = np.bincount(_levels_of(reduced)[0].codes, reduced.weights)
    pool = np.hstack([np.zeros((len(reduced.pool), reduced.num_local)), reduced.pool])
    as_one_cell = merge_reduced([replace(reduced, labels=[], pool=pool)])
    return _Outline(as_one_cell, len(sizes), float(sizes.sum()), float(((sizes / sizes.sum()) ** 2).sum()))


def _merge_outlines(*parts: _Outline) -> _Outline:
    weight = sum(part.weight for part in parts)
    squares = sum(part.relative_squares * (part.weight / weight) ** 2 for part in parts if part.weight)
    reduced = merge_reduced([part.reduced for part in parts])
    return _Outline(reduced, sum(part.num_levels for part in parts), weight, squares)


def _made_up_levels(whole: _Outline) -> tuple[Reduced, Grouping]:
    """The outline's rows, once under each of two levels; or of one, which the core refuses."""
    reduced, count = whole.reduced.carrying_pool(), min(whole.num_levels, 2)
    columns = [np.tile(column, count) for column in reduced.columns]
    grouping = Grouping(np.repeat(np.arange(count, dtype=np.int32), len(reduced)), count)
    return replace(reduced, columns=columns, weights=np.tile(reduced.weights / count, count)), grouping


def _check_effects(spec: Spec, num_levels: int, num_rows: int, sigma: float | None) -> None:
    (name,), k = spec.groups, max(len(layout.names) for layout in spec.random)
    if num_levels > 1 and k * num_levels >= num_rows and sigma is None:
        raise LmmError(
            f"A term on {name!r} has {k * num_levels} random effects ({k} for each of {num_levels} levels) "
            f"for {num_rows} rows, so they cannot be told from the residual. Use fewer effects or coarser "
            "groups, or give sigma= if the residual's size is known."
        )


def _factorise(plan: Plan, conditioning: Conditioning, shard: _Shard) -> LevelBlocks:
    reduced = shard.reduced
    assert reduced is not None

    def conditioned(columns: list[Any], ones: float) -> Any:
        X, Z = plan.matrices(columns, [])
        given = [own.dense[j] for own in (*Z, X) for j in range(own.num_columns)]
        rows = np.column_stack([*(np.full(X.num_rows, ones) if c is None else c for c in given), columns[-1]])
        first = len(conditioning.effects)
        return np.hstack([rows[:, :first] @ conditioning.effects, rows[:, first:] @ conditioning.columns])

    k = conditioning.effects.shape[1]
    rows = conditioned(reduced.columns, 1) * np.sqrt(reduced.weights)[:, None]
    pool = conditioned([np.zeros(len(reduced.pool))] * reduced.num_local + list(reduced.pool.T), 0)[:, k:]
    grouping, labels = _levels_of(reduced)
    return factor_levels(grouping, rows, k, pool, labels)


class _HeldLevels(GroupLevels):
    """Its labels are fetched when they are first read, in the order of the shards."""

    _count: int
    _blocks: Held

    def __init__(self, like: GroupLevels, count: int, blocks: Held) -> None:
        vars(self).update(name=like.name, variables=like.variables, names=like.names)
        vars(self).update(_count=count, _blocks=blocks)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{self._count:,} levels of {self.name!r}, on the workers>"

    def locate(self, factors: Sequence[Factor]) -> Codes:
        """The level code of each new row, or -1."""
        codes = super().locate(factors)
        if len(factors) > 1:
            return codes
        # That is the label's code, which here is not the level's.
        return Factor(codes, self.parts[0].levels, "declared").lookup(self._level_of_label, -1)

    @cached_property
    def _level_of_label(self) -> Codes:
        return np.argsort(self.parts[0].codes).astype(np.int32)

    @cached_property
    def parts(self) -> tuple[Factor, ...]:
        """Each with one row per level."""
        stacks = zip(*self._blocks.gather(attrgetter("labels")), strict=True)
        return tuple(join_factors(stack).without_unused() for stack in stacks)
