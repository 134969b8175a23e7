"""The arrays that `residual=` stands for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.limits import MAX_STRATA, MAX_VISITS
from .._common.types import Codes, Floats, Mask
from .._errors import DataWarning, FormulaWarning, LmmError, warn
from .._labels import Labels
from .._wording import listing, show
from ..core import Grouping, Residual
from .tables.table import Table, TableLike
from .tables.text_checks import check_labels, check_predictor
from .tables.times import locate_visits, merge_rounded, rounding_of, visits_in_order, whole_times
from .tables.values import Categorical, Numbers, cross
from .text.residual_formula import ResidualFormula
from .text.syntax import Node
from .variables.expressions import Evaluator, Learned
from .variables.frame import Frame
from .variables.groups import GroupLevels, group_rows

# A numeric column with more distinct values than these is taken for a measurement, not for codes.
_MOST_WHOLE_CODES, _MOST_FRACTIONAL_CODES = 12, 5


@dataclass(frozen=True, eq=False)
class ResidualLabels:
    """What the core's numbers of visits and strata mean."""

    formula: ResidualFormula
    visits: Labels | None
    strata: GroupLevels | None
    # Where `by` goes with the visit: each visit's stratum at the first level of any other variable, or -1.
    strata_of_visits: Codes | None = None
    remark: str | None = None  # on a slash that changes nothing
    # For rows that are held elsewhere: whether all steps in time are multiples of the core's unit.
    has_even_steps: bool | None = None


class ResidualArrays(NamedTuple):
    """The parts of a `Residual`, while they are collected."""

    structure: str = ""
    groups: Codes | None = None
    num_groups: int = 0
    times: Floats | None = None  # for "toep" and "us" the visits' numbers
    num_visits: int = 0
    strata: Codes | None = None
    num_strata: int = 1

    def for_core(self) -> Residual:
        groups = None if self.groups is None else Grouping(self.groups, self.num_groups)
        strata = None if self.strata is None else Grouping(self.strata, self.num_strata)
        times: Floats | Grouping | None = self.times
        if self.times is not None and self.num_visits:
            times = Grouping(self.times.astype(np.int32), self.num_visits)
        return Residual(self.structure or None, groups, times, strata=strata)


def add_residual(formula: ResidualFormula, frame: Frame) -> None:
    """Evaluate its variables, so that rows that miss one are dropped."""
    times = [formula.time] if formula.time else []
    frame.add("residual time", times, as_labels=formula.structure != "ar1")
    frame.add("residual group", formula.groups, as_labels=True)
    frame.add("residual stratum", formula.strata, as_labels=True)


def bind_residual(formula: ResidualFormula, frame: Frame) -> tuple[Residual, ResidualLabels]:
    """The arrays on the frame's selected rows."""
    residual, labels = ResidualArrays(), ResidualLabels(formula, None, None)
    if formula.structure:
        residual, labels = _bind_correlation(formula, frame)
    if formula.strata:
        residual, labels = bind_strata(
            residual, labels, frame.factors("residual stratum"), frame.formula.groupers
        )
    return residual.for_core(), labels


def bind_strata(
    residual: ResidualArrays,
    labels: ResidualLabels,
    by_variable: Mapping[str, Categorical],
    groupers: Iterable[str],
    counts: NDArray[np.intp] | None = None,
) -> tuple[ResidualArrays, ResidualLabels]:
    """Add `by` to a correlation or to none. Each row stands for `counts` rows, or for one."""
    formula, factors = labels.formula, dict(by_variable)
    if formula.time is not None and formula.time.text in factors:
        factors[formula.time.text] = merge_rounded(factors[formula.time.text])
    codes, strata = _group(formula.strata, factors)
    _check_strata(strata, np.bincount(codes, counts)[strata.order])
    timing = [formula.time] if formula.time else []
    _warn_of_continuous(strata, {*groupers, *(node.text for node in (*formula.groups, *timing))})
    in_order = np.argsort(strata.order).astype(np.int32)[codes]
    residual = residual._replace(strata=in_order, num_strata=len(strata))
    return residual, replace(labels, strata=strata, strata_of_visits=_strata_of_visits(residual, strata))


def _bind_correlation(formula: ResidualFormula, frame: Frame) -> tuple[ResidualArrays, ResidualLabels]:
    codes, groups = _group(formula.groups, frame.factors("residual group"))
    require_repeated_groups(formula, len(groups), len(codes))
    times, visits = np.arange(len(codes), dtype=np.float64), None
    if formula.time is not None:
        times, visits = read_times(formula, formula.time, frame.values("residual time")[formula.time.text])
        refuse_repeats([find_repeats(formula.time.name, times, visits, codes, groups)])
    if visits is None and (whole := whole_times(times, codes)) is not None:
        times = whole  # The core allows a negative correlation only at exactly whole distances.
    if formula.structure == "us" and visits is not None:
        require_all_pairs(formula, visits, count_pairs(times, len(visits), codes))
    is_idle = formula.num_outer and len(cross(groups.parts[formula.num_outer :])[1][0]) == len(groups)
    remark = warn_of_idle_slash(formula) if is_idle else None
    residual = ResidualArrays(formula.structure, codes, len(groups), times, count_visits(formula, visits))
    return residual, ResidualLabels(formula, visits, None, remark=remark)


def count_visits(formula: ResidualFormula, visits: Labels | None) -> int:
    """As the core counts them: only where the structure has a parameter for each."""
    return len(visits) if visits is not None and formula.structure in MAX_VISITS else 0


def _name_of(nodes: Iterable[Node]) -> str:
    return ":".join(node.name for node in nodes)


def require_repeated_groups(formula: ResidualFormula, num_groups: int, num_rows: int) -> None:
    """Refuse a correlation that no two rows have."""
    if num_groups == num_rows:
        raise LmmError(
            f"Every level of {_name_of(formula.groups)!r} has one row, so residual={formula.text!r} has no "
            "correlation to estimate. Put the unit that is measured repeatedly right of the bar."
        )


def warn_of_idle_slash(formula: ResidualFormula) -> str:
    """A slash that tells no two groups apart was probably meant as in mmrm. Returns the warning."""
    outer, inner = (
        _name_of(formula.groups[: formula.num_outer]),
        _name_of(formula.groups[formula.num_outer :]),
    )
    remark = (
        f"In residual={formula.text!r} the slash means nesting, as in nlme, and changes nothing: each level "
        f"of {inner!r} lies in one of {outer!r}. One covariance is fitted for all, where mmrm would fit one "
        f"for each level of {outer!r}. To confirm, leave out '{outer} /'; for a variance at each level, add "
        f"by({outer})."
    )
    warn(remark, FormulaWarning)
    return remark


def _check_strata(strata: GroupLevels, sizes: NDArray[np.intp]) -> None:
    if not 1 < len(strata) <= MAX_STRATA:
        raise LmmError(f"by({strata.name}) has {len(strata):,} levels. It takes from 2 to {MAX_STRATA:,}.")
    if sizes.min() < 2:
        raise LmmError(
            f"In by({strata.name}), {listing(strata.index()[sizes < 2].tolist())} has one row, which is "
            "too few for a variance. Merge it with another level, or drop it."
        )


def _warn_of_continuous(strata: GroupLevels, discrete: set[str]) -> None:
    """`discrete` has the variables that the model already takes as groups or as its time."""
    for variable, name, part in zip(strata.variables, strata.names, strata.parts, strict=True):
        most = _MOST_FRACTIONAL_CODES if part.levels.dtype.kind == "f" else _MOST_WHOLE_CODES
        if part.origin == "number" and len(part.levels) > most and variable not in discrete:
            warn(
                f"{name!r} is numeric with {len(part.levels):,} distinct values, and by() fits a separate "
                f"variance at each, not a function of it. Cut it into a few classes, or write "
                f"by(factor({variable})) to confirm.",
                DataWarning,
            )


def _strata_of_visits(residual: ResidualArrays, strata: GroupLevels) -> Codes | None:
    if not residual.num_visits:
        return None
    assert residual.times is not None and residual.strata is not None
    visits, by_visit = residual.times.astype(np.intp), np.empty(residual.num_visits, np.int32)
    at_first_level, follows_visit = np.ones(len(visits), bool), False
    for part in strata.parts:
        levels = part.codes[strata.order]
        by_visit[visits] = by_row = levels[residual.strata]
        if (by_visit[visits] == by_row).all():
            follows_visit = True
        else:
            at_first_level &= by_row == levels[0]
    by_visit[:] = -1
    by_visit[visits[at_first_level]] = residual.strata[at_first_level]
    return by_visit if follows_visit else None


def why_not_negative(labels: ResidualLabels, residual: Residual) -> str | None:
    """What to say of an `ar1` correlation of 0, if only the unit of time keeps it from being negative."""
    assert residual.times is not None and residual.grouping is not None and labels.formula.time is not None
    step, _, may_be_negative = residual.spacing()
    is_even = labels.has_even_steps
    if is_even is None:
        is_even = whole_times(residual.times, residual.grouping.codes, step) is not None
    if may_be_negative or not is_even:
        return None
    time = labels.formula.time.text
    return (
        f"The residuals' correlation is 0, the least that ar1 allows here: rho^distance is negative only at "
        f"odd distances, and the values of {time} are multiples of {step:.10g} apart. To allow a negative "
        f"correlation, count the time in those steps, as I({time} / {step:.10g})."
    )


def _group(nodes: tuple[Node, ...], factors: Mapping[str, Categorical]) -> tuple[Codes, GroupLevels]:
    parts = [factors[node.text].without_unused() for node in nodes]
    names = tuple(node.name for node in nodes)
    for part, name in zip(parts, names, strict=True):
        check_labels(part, name)
    grouping, levels = group_rows(":".join(names), tuple(node.text for node in nodes), names, parts)
    return grouping.codes, levels


def read_times(
    formula: ResidualFormula, node: Node, value: Numbers | Categorical
) -> tuple[Floats, Labels | None]:
    """Each row's time, and the visits' labels if the times are their positions."""
    structure, name = formula.structure, node.name
    if isinstance(value, Numbers):
        if len(value.columns) > 1:
            raise LmmError(f"The time of a residual must be one column, but {name} has several.")
        return value.columns[0], None
    if structure == "ar1" and value.origin == "time":
        raise LmmError(
            f"{name!r} holds dates or durations, and ar1 needs distances in a unit of your choice. Convert "
            "it to numbers, such as days since the start."
        )
    value = merge_rounded(value)
    used = value.without_unused()
    check_predictor(used, name)
    check_labels(used, name)
    value = visits_in_order(value, name, structure) if structure in ("ar1", "toep") else used.sorted()
    if len(value.levels) > MAX_VISITS.get(structure, np.inf):
        raise LmmError(
            f"{name!r} has {len(value.levels):,} distinct values, and the residual structure {structure} "
            f"takes at most {MAX_VISITS[structure]} visits. Number the visits, or use ar1 for continuous "
            "time."
        )
    return value.codes.astype(np.float64), value.levels


def count_pairs(times: Floats, num_visits: int, codes: Codes) -> Floats:
    """For each two visits, about how many groups have both."""
    attended = np.zeros((codes.max() + 1, num_visits), np.float32)
    attended[codes, times.astype(np.intp)] = 1
    return np.asarray(attended.T @ attended, np.float64)


def require_all_pairs(formula: ResidualFormula, visits: Labels, pairs: Floats) -> None:
    """Refuse a covariance between two visits that no group shows."""
    if len(apart := np.argwhere(pairs == 0)):
        first, second = visits[apart[0]].tolist()
        raise LmmError(
            f"No level of {_name_of(formula.groups)!r} has both the visits {show(first)} and {show(second)}, "
            "so us cannot estimate their covariance. Merge visits, or use toep or ar1 with by(visit)."
        )


class Repeats(NamedTuple):
    """The rows that have the time of another in their group."""

    num_rows: int = 0
    first: str = ""  # in words


def find_repeats(
    name: str, times: Floats, visits: Labels | None, codes: Codes, groups: GroupLevels
) -> Repeats:
    """`name` is that of the time."""
    steps, rounding = np.diff(codes), rounding_of(times)
    if (steps >= 0).all() and (np.diff(times)[steps == 0] > rounding).all():
        return Repeats()
    order = np.lexsort((times, codes))
    repeated = order[1:][(np.diff(codes[order]) == 0) & (np.diff(times[order]) <= rounding)]
    if not len(repeated):
        return Repeats()
    row = repeated.min()
    group = groups.index()[np.argsort(groups.order)[codes[row]]]
    time = f"{times[row]:g}" if visits is None else show(visits[int(times[row])])
    return Repeats(len(repeated), f"{groups.name!r} {show(group)} has {name!r} {time} more than once")


def refuse_repeats(parts: Sequence[Repeats]) -> None:
    """If any part of the rows has some."""
    if total := sum(part.num_rows for part in parts):
        first = next(part.first for part in parts if part.num_rows)
        others = f", and {total - 1:,} more rows repeat a time" if total > 1 else ""
        raise LmmError(
            f"{first}{others}. Correlated residuals need one row for each time in a group: remove the "
            "duplicates, or use a finer grouping such as a:b."
        )


def place_new_rows(
    labels: ResidualLabels, learned: Learned, data: TableLike, keep: Mask | None
) -> tuple[Codes | None, Codes | None]:
    """The visit of each kept row under "us", and its stratum. Each is None where it does not matter."""
    formula = labels.formula
    evaluator = Evaluator(Table(data, formula.columns()), learned)
    rows = slice(None) if keep is None else keep
    visits = strata = None
    if formula.structure == "us" and formula.time is not None and labels.visits is not None:
        given = evaluator.labels(formula.time)
        visits = given.lookup(locate_visits(given.levels, labels.visits), -1)[rows]
    if labels.strata is not None:
        found = labels.strata.locate([evaluator.labels(node) for node in formula.strata])[rows]
        strata = np.where(found < 0, -1, np.argsort(labels.strata.order)[found])
    if any(each is not None and (each < 0).any() for each in (visits, strata)):
        raise LmmError(
            f"Some new rows have a visit or level that residual={formula.text!r} was not fitted to, or miss "
            "it, so their variance is unknown. Drop them, or use interval='confidence'."
        )
    return visits, strata
