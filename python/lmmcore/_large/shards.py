"""A model on a Dask DataFrame. If its outermost grouping splits it, its rows stay on the workers."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from .._common.checks import read_sigma
from .._common.tasks import task
from .._common.threads import using_threads
from .._errors import LmmError
from .._formula import Bound, Rows, Spec
from .._formula.binding import random_terms
from .._formula.matrices.chosen_contrasts import ContrastsLike
from .._formula.residual_checks import GroupChecks, refuse_groups, warn_of_coarse_steps
from .._formula.residual_labels import ResidualLabels
from .._formula.tables.sources import column_names
from .._formula.tables.text_checks import check_labels
from .._formula.tables.times import whole_times
from .._formula.tables.values import Categorical
from .._model_data import ModelData
from ..core import Shard, ShardedDesign
from .cluster import Held, Partitions, Recoverable
from .dealing import Comparison, Hand, compare_levels, deal, suspects_among
from .gathered import gathered_model, read_request, refuse_blocks
from .joining import join_factors
from .levels import HeldLevels, Variables, levels_of
from .passes import Pass, Request, Tally, add_tallies
from .reduced import Plan, merge_reduced
from .residuals import Numbering, agree_on_residual, inner_variables, residual_of
from .survey import Findings, survey

# A shard's columns are dense, and its sums take (k p)^2 work a level, for k effects and p fixed columns.
_MOST_EFFECTS = 24
_MOST_FIXED = 256
_MOST_PAIRS = 1024
_LEAST_SHARDS = 16
_NUMBERS_A_SHARD = 2**25
# Compressed rows of up to this many numbers, 1 GB, may be brought to the client to outlive the cluster.
_MOST_RECOVERED = 2**27


def model_from_dask(
    text: str,
    frame: Any,
    threads: int | None,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    sigma: float | None = None,
    residual: Any = None,
    residual_cov: Any = None,
    known: Any = None,
    contrasts: ContrastsLike | None = None,
) -> ModelData:
    """See `Model`."""
    refuse_blocks(None, residual_cov, known)
    request = read_request(text, lambda: column_names(frame), weights, offset, missing, contrasts, residual)
    sigma = read_sigma(sigma)
    with using_threads(threads):
        source = Partitions(frame, request)
        spec, rows, outer, _ = found = survey(request, source, missing, find_outer=True)
        plan = Plan(request, spec, sparse=False) if _suits_shards(request, spec) else None
        for variables in outer if request.groupings else [()]:
            if plan is not None and (dealt := _deal_by(variables, plan, source, rows)) is not None:
                return _sharded_model(plan, dealt, found, sigma, threads)
        if request.residual is not None:
            names = ", ".join(
                repr(":".join(request.label_nodes[key].name for key in own)) for own in request.groupings
            )
            raise LmmError(
                f"With Dask, residual= needs one grouping that holds the others, and none of {names} does. "
                "If they nest and their labels repeat, write a/b. For crossed ones, fit a table in memory."
            )
        return gathered_model(Plan(request, spec, sparse=True), source, found, sigma, threads)


def _suits_shards(request: Request, spec: Spec) -> bool:
    """Rows with `residual=` cannot be compressed, so they always stay. Without groupings they become few."""
    if request.residual is not None or not spec.groups:
        return request.residual is not None
    k = max(sum(len(spec.random[t].names) for t in group.terms) for group in spec.groups.values())
    p = len(spec.fixed.names)
    return k <= _MOST_EFFECTS and p <= _MOST_FIXED and k * p <= _MOST_PAIRS


class _Dealt(NamedTuple):
    tasks: list[Any]  # from the source
    hands: Held
    sizes: list[int]  # the rows of each hand
    num_inner_levels: int | None  # of the variables right of a slash in `residual=`


class _Inspection(NamedTuple):
    tally: Tally
    size: int
    text: list[str]  # the variables whose labels may be text
    suspects: Categorical | None  # of the variable that dealt the rows, if it is only one


def _inspect(outer: Variables, hand: Hand) -> _Inspection:
    if (reduced := hand.reduced) is None:
        return _Inspection(hand.tally, 0, [], None)
    text = [key for key, factor in reduced.labels.items() if factor.levels.dtype == object]
    suspects = suspects_among(reduced.labels[outer[0]]) if len(outer) == 1 else None
    return _Inspection(hand.tally, len(reduced), text, suspects)


def _deal_by(outer: Variables, plan: Plan, source: Partitions, rows: Rows) -> _Dealt | None:
    """None if a level of another grouping then has rows in two shards."""
    request = plan.request
    read = source.read(Pass[Any](request, plan.read, merge_reduced))
    # It depends on the data alone, so the order of every sum does too.
    count = min(len(read), max(_LEAST_SHARDS, math.ceil(rows.used * plan.width / _NUMBERS_A_SHARD)))
    tasks = deal(read, outer, count)
    hands = Held(tasks)
    found = hands.gather(partial(_inspect, outer))
    source.check(add_tallies(own.tally for own in found))

    doubtful = [own for own in request.groupings if not set(outer) <= set(own)]
    groupers = dict.fromkeys(
        key for own in request.groupings for key in own if key not in plan.spec.predictors
    )
    text = [(key,) for key in groupers if (key,) != outer and any(key in own.text for own in found)]
    inner = inner_variables(request.residual) if request.residual else ()
    compared = compare_levels(hands, [*doubtful, *text, *([inner] if inner else [])])
    if any(compared[own].spans_shards for own in doubtful):
        return None
    for key in groupers:
        if (suspects := _suspects_of(key, outer, found, compared)) is not None:
            check_labels(suspects, request.label_nodes[key].name)
    return _Dealt(tasks, hands, [own.size for own in found], compared[inner].num_levels if inner else None)


def _suspects_of(
    key: str, outer: Variables, found: list[_Inspection], compared: dict[Variables, Comparison]
) -> Categorical | None:
    if (key,) == outer:
        return join_factors([own.suspects for own in found if own.suspects is not None])
    return compared[key,].suspects if (key,) in compared else None


class _LabelledShard(Shard):
    """With what only the formula layer reads."""

    def __init__(self, plan: Plan, numbering: Numbering | None, hand: Hand) -> None:
        assert hand.reduced is not None
        request, self.tally = plan.request, hand.tally
        reduced = replace(hand.reduced, columns=list(hand.reduced.columns))  # Dask may hand it out again.
        if len(reduced.pool):
            reduced = reduced.carrying_pool()
        levels = {
            name: levels_of(reduced.labels, own.variables) for name, own in request.formula.groupings.items()
        }
        self.labels = {name: own.labels for name, own in levels.items()}
        X, matrices = plan.matrices(reduced.columns, reduced.codes)
        terms = random_terms(request.formula, {name: own.grouping for name, own in levels.items()}, matrices)
        self.residual, self.checks = (
            (None, GroupChecks()) if numbering is None else residual_of(numbering, reduced)
        )
        y, compression = reduced.columns[-1], plan.compression(reduced)
        super().__init__(X, terms, y, reduced.weights, compression=compression, residual=self.residual)


def _sharded_model(
    plan: Plan, dealt: _Dealt, found: Findings, sigma: float | None, threads: int | None
) -> ModelData:
    request, filled = plan.request, [at for at, size in enumerate(dealt.sizes) if size]
    labels: ResidualLabels | None = None
    builders = [partial(_LabelledShard, plan, None)] * len(filled)
    if request.residual is not None:
        numberings = agree_on_residual(request, dealt.hands, dealt.num_inner_levels)
        labels = numberings[0].labels
        builders = [partial(_LabelledShard, plan, numbering) for numbering in numberings]

    def shards_from(hands: list[Any]) -> list[Any]:
        return [task(build, hands[at]) for build, at in zip(builders, filled, strict=True)]

    held = Held(shards_from(dealt.hands.parts))
    if labels is not None:
        refuse_groups(labels, held.gather(attrgetter("checks")))
    pool: Held | Recoverable = held
    if _is_recoverable(plan, sum(dealt.sizes)):
        pool = Recoverable(held, shards_from(dealt.tasks), attrgetter("tally"))
    design = ShardedDesign(pool, sigma=sigma, names=plan.spec.fixed.names, threads=threads)

    if labels is not None and design.residual is not None and design.residual.structure == "ar1":
        is_even = held.gather(partial(_has_even_steps, design.residual.time_unit))
        labels = replace(labels, has_even_steps=all(is_even))
    if labels is not None and design.residual is not None and design.residual.structure == "arma":
        warn_of_coarse_steps(labels.formula, design.residual.time_unit)
    groups = {}
    for name, group in plan.spec.groups.items():
        count = design.terms[group.terms[0]].grouping.num_levels
        fetch = partial(pool.gather, partial(_labels_of, name))
        groups[name] = group._replace(levels=HeldLevels(group.levels, count, fetch))
    arrays = None, design.X, list(design.terms), design.weights
    bound = Bound(
        replace(plan.spec, groups=groups),
        found.rows,
        *arrays,
        None,
        {},
        design.residual,
        labels,
        margins=found.margins,
    )
    return ModelData(bound, design)


def _is_recoverable(plan: Plan, num_rows: int) -> bool:
    """Programs may count on all of a fit with several groupings or a structure tag to outlive its client."""
    is_tagged = any(term.structure not in ("us", "diag") for term in plan.request.formula.random)
    is_small = plan.request.residual is None and num_rows * plan.width <= _MOST_RECOVERED
    return is_small and (len(plan.spec.groups) > 1 or is_tagged)


def _labels_of(name: str, shard: _LabelledShard) -> tuple[Categorical, ...]:
    return shard.labels[name]


def _has_even_steps(step: float, shard: _LabelledShard) -> bool:
    residual = shard.residual
    assert residual is not None and residual.times is not None and residual.grouping is not None
    return whole_times(residual.times, residual.grouping.codes, step) is not None
