"""`residual=` on shards, which must number the visits and the strata alike.

A *cell* is a visit together with a level of each variable of `by`. Each shard sends its cells with their
sizes. The client binds them as it would bind rows, with the same checks, and sends back their numbers.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.types import Codes, Floats
from .._formula.residual import (
    Repeats,
    ResidualArrays,
    ResidualLabels,
    bind_strata,
    count_pairs,
    count_visits,
    find_repeats,
    read_times,
    refuse_repeats,
    require_all_pairs,
    require_repeated_groups,
    warn_of_idle_slash,
)
from .._formula.tables.times import merge_rounded, whole_times
from .._formula.tables.values import Categorical, Numbers
from .._formula.text.residual_formula import ResidualFormula
from .._formula.variables.groups import GroupLevels
from .._labels import Labels
from .cluster import Held
from .dealing import Hand
from .joining import join_factors
from .levels import Levels, Variables, levels_of
from .passes import Request
from .reduced import Reduced

# No variable has this key.
_VISIT = ""


class Numbering(NamedTuple):
    """What one shard is told. `times` and `strata` are by its cells."""

    times: Floats | None
    visits: Labels | None
    strata: Codes | None
    num_strata: int
    has_whole_steps: bool


class TimeChecks(NamedTuple):
    """What one shard finds once its visits are numbered."""

    repeats: Repeats = Repeats()
    pairs: Floats | None = None


class _Cells(NamedTuple):
    labels: dict[str, Categorical]
    sizes: NDArray[np.intp]
    num_groups: int
    has_whole_steps: bool


def inner_variables(formula: ResidualFormula) -> Variables:
    """Those right of a slash, if there is one."""
    return tuple(node.text for node in formula.groups[formula.num_outer :]) if formula.num_outer else ()


def _groups_of(formula: ResidualFormula, reduced: Reduced) -> Levels:
    return levels_of(reduced.labels, tuple(node.text for node in formula.groups))


def _cells_of(formula: ResidualFormula, reduced: Reduced) -> tuple[Codes, dict[str, Categorical]]:
    """Each row's cell, and the cells' labels. Under `cs` the shards need not agree on the visits."""
    factors = {node.text: reduced.labels[node.text] for node in formula.strata}
    if isinstance(reduced.times, Categorical) and formula.structure != "cs":
        factors[_VISIT] = reduced.times
    if not factors:
        return np.zeros(len(reduced), np.int32), {}
    cells = levels_of(factors, tuple(factors))
    return cells.grouping.codes, dict(zip(factors, cells.labels, strict=True))


def _describe(formula: ResidualFormula, hand: Hand) -> _Cells | None:
    if (reduced := hand.reduced) is None:
        return None
    cells, labels = _cells_of(formula, reduced)
    if not formula.groups:
        return _Cells(labels, np.bincount(cells), 0, False)
    groups, times = _groups_of(formula, reduced).grouping, reduced.times
    is_whole = isinstance(times, Numbers) and whole_times(times.columns[0], groups.codes) is not None
    return _Cells(labels, np.bincount(cells), groups.num_levels, is_whole)


def agree_on_residual(
    request: Request, hands: Held, num_inner_levels: int | None
) -> tuple[ResidualLabels, list[Numbering]]:
    """With a numbering for each hand that has rows. `num_inner_levels` counts those right of a slash."""
    formula = request.residual
    assert formula is not None
    found = [cells for cells in hands.gather(partial(_describe, formula)) if cells is not None]
    factors = {key: join_factors([own.labels[key] for own in found]) for key in found[0].labels}
    sizes, num_groups = np.concatenate([own.sizes for own in found]), sum(own.num_groups for own in found)
    require_repeated_groups(formula, num_groups, int(sizes.sum()))

    residual, labels = ResidualArrays(), ResidualLabels(formula, None, None)
    if formula.time is not None and _VISIT in factors:
        # A label for most rows draws a warning, which the cells should draw only if the rows do.
        rows = np.r_[np.arange(len(sizes)), np.flatnonzero(sizes > 1)]
        times, visits = read_times(formula, formula.time, factors[_VISIT].take(rows))
        residual = ResidualArrays(times=times[: len(sizes)], num_visits=count_visits(formula, visits))
        labels = replace(labels, visits=visits)
    if num_inner_levels == num_groups:
        labels = replace(labels, remark=warn_of_idle_slash(formula))
    if formula.strata:
        residual, labels = bind_strata(residual, labels, factors, request.formula.groupers, sizes)

    is_whole, numberings, first = all(own.has_whole_steps for own in found), [], 0
    for own in found:
        cells, first = slice(first, first + len(own.sizes)), first + len(own.sizes)
        own_times = None if residual.times is None else residual.times[cells]
        own_strata = None if residual.strata is None else residual.strata[cells]
        numberings.append(Numbering(own_times, labels.visits, own_strata, residual.num_strata, is_whole))
    return labels, numberings


def residual_of(
    formula: ResidualFormula, numbering: Numbering, reduced: Reduced
) -> tuple[ResidualArrays, TimeChecks]:
    """The arrays of one shard's rows."""
    cells = _cells_of(formula, reduced)[0]
    strata = None if numbering.strata is None else numbering.strata[cells]
    if not formula.structure:
        return ResidualArrays(strata=strata, num_strata=numbering.num_strata), TimeChecks()
    (groups, parts), checks = _groups_of(formula, reduced), TimeChecks()
    times, visits = np.arange(len(reduced), dtype=np.float64), numbering.visits
    if formula.time is not None and reduced.times is not None:
        if numbering.times is not None:
            times = numbering.times[cells]
        elif isinstance(reduced.times, Categorical):
            own = merge_rounded(reduced.times)
            times, visits = own.codes.astype(np.float64), own.levels
        else:
            times, visits = read_times(formula, formula.time, reduced.times)
        names, keys = zip(*((node.name, node.text) for node in formula.groups), strict=True)
        levels = GroupLevels(":".join(names), keys, names, parts)
        checks = TimeChecks(find_repeats(formula.time.name, times, visits, groups.codes, levels))
    if numbering.has_whole_steps and (whole := whole_times(times, groups.codes)) is not None:
        times = whole
    num_visits = count_visits(formula, visits)
    if formula.structure == "us":
        checks = checks._replace(pairs=count_pairs(times, num_visits, groups.codes))
    residual = ResidualArrays(
        formula.structure, groups.codes, groups.num_levels, times, num_visits, strata, numbering.num_strata
    )
    return residual, checks


def check_times(labels: ResidualLabels, checks: list[TimeChecks]) -> None:
    """Refuse what a table in memory would be refused for."""
    refuse_repeats([own.repeats for own in checks])
    if labels.visits is not None and (pairs := [own.pairs for own in checks if own.pairs is not None]):
        require_all_pairs(labels.formula, labels.visits, np.sum(pairs, axis=0))
