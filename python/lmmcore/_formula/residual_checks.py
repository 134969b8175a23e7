"""What the data must show for `residual=` to be estimated, said in the table's own labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.limits import MAX_COVARIATES, MAX_STRATA
from .._common.types import AnyArray, Codes, Floats, Positions
from .._errors import DataWarning, FormulaWarning, LmmError, warn
from .._labels import Labels
from .._wording import count, listing, show
from ..core import Residual
from .residual_labels import ResidualArrays, ResidualLabels, name_of
from .tables.times import rounding_of, whole_times
from .text.residual_formula import ResidualFormula
from .variables.groups import GroupLevels

# A numeric column with more distinct values than these is taken for a measurement, not for codes.
_MOST_WHOLE_CODES, _MOST_FRACTIONAL_CODES = 12, 5
# A covariate that other variances give to within this share of its size is one of them.
_COLLINEAR = 1e-10


def require_repeated_groups(formula: ResidualFormula, num_groups: int, num_rows: int) -> None:
    """Refuse a correlation that no two rows have."""
    if num_groups == num_rows:
        raise LmmError(
            f"Every level of {name_of(formula.groups)!r} has one row, so residual={formula.text!r} has no "
            "correlation to estimate. Put the unit that is measured repeatedly right of the bar."
        )


def warn_of_idle_slash(formula: ResidualFormula) -> str:
    """A slash that tells no two groups apart was probably meant as in mmrm. Returns the warning."""
    outer, inner = name_of(formula.groups[: formula.num_outer]), name_of(formula.groups[formula.num_outer :])
    places = ", ".join(node.text for node in formula.places) or "1"
    order = "" if formula.order is None else ", p={}, q={}".format(*formula.order)
    remark = (
        f"In residual={formula.text!r} the slash means nesting, as in nlme, and changes nothing: each level "
        f"of {inner!r} lies in one of {outer!r}. One covariance is fitted for all, where mmrm would fit one "
        f"for each level of {outer!r}. For that, write "
        f"{formula.name}({places} | {inner}{order}, by={outer}). To confirm, leave out '{outer} /'."
    )
    warn(remark, FormulaWarning)
    return remark


def check_levels(levels: GroupLevels, written: str, sizes: Positions, discrete: set[str]) -> None:
    """Of `by(f)` or `by=arm`, which is `written` with {} for the variable. `discrete` has the variables that
    the model already takes as groups or as its time.
    """
    whole = written.format(levels.name)
    if not 1 < len(levels) <= MAX_STRATA:
        raise LmmError(f"{whole} has {len(levels):,} levels. It takes from 2 to {MAX_STRATA:,}.")
    if sizes.min() < 2:
        raise LmmError(
            f"In {whole}, {listing(levels.index()[sizes < 2].tolist())} has one row, which is too few for a "
            "variance. Merge it with another level, or drop it."
        )
    for variable, name, part in zip(levels.variables, levels.names, levels.parts, strict=True):
        most = _MOST_FRACTIONAL_CODES if part.levels.dtype.kind == "f" else _MOST_WHOLE_CODES
        if part.origin == "number" and len(part.levels) > most and variable not in discrete:
            warn(
                f"{name!r} is numeric with {len(part.levels):,} distinct values, and {written.format('')} "
                f"fits a separate variance at each, not a function of it. Use varExp({variable}) for that, "
                f"cut it into a few classes, or write {written.format(f'factor({variable})')} to confirm.",
                DataWarning,
            )


def check_scales(labels: ResidualLabels, cells: ResidualArrays, counts: Positions | None) -> None:
    """Refuse a variance of a visit that has too few rows, and one that the formula gives twice."""
    formula, schedule = labels.formula, labels.schedule
    if not (formula.is_heterogeneous or formula.covariates or labels.by_multiplies):
        return
    size = len(next(each for each in (cells.visits, cells.arms, *cells.covariates) if each is not None))
    own, num_visits = np.zeros(size, np.intp) if cells.arms is None else cells.arms.astype(np.intp), 1
    if (formula.is_heterogeneous or formula.structure == "us") and schedule and cells.visits is not None:
        num_visits = len(schedule.labels)
        own = own * num_visits + cells.visits
    if labels.num_own_scales > MAX_STRATA:
        raise LmmError(
            f"residual={formula.text!r} needs {labels.num_own_scales:,} variances for the visits of all "
            f"arms, and the limit is {MAX_STRATA:,}. Merge some, or leave out by=."
        )
    if formula.is_heterogeneous and schedule is not None:
        sizes = np.bincount(own, counts, labels.num_own_scales).astype(np.intp)
        if sizes.min() < 2:
            arm, visit = divmod(int(sizes.argmin()), num_visits)
            raise LmmError(
                f"The visit {show(schedule.labels.tolist()[visit])} has {count(sizes.min(), 'row')}"
                f"{in_arm(labels, arm)}, which is too few for the variance that {formula.name} gives it. "
                f"Merge visits, or use {formula.structure}."
            )
    indicators = []
    if labels.strata is not None and cells.strata is not None and not labels.by_multiplies:
        own = own * len(labels.strata) + cells.strata if formula.structure != "us" else own
    if labels.strata is not None and cells.strata is not None and labels.by_multiplies:
        if len(labels.strata) > MAX_COVARIATES:
            raise LmmError(
                f"by({labels.strata.name}) has {len(labels.strata):,} levels. Beside the variances of visits "
                f"or arms it takes at most {MAX_COVARIATES}."
            )
        indicators = [(cells.strata == level).astype(np.float64) for level in range(1, len(labels.strata))]
        if not _are_independent(indicators, own):
            raise LmmError(
                f"In residual={formula.text!r}, by({labels.strata.name}) repeats variances that the "
                "correlation has for its visits or arms. Leave it out, or give all variances by "
                "by(a:b) alone."
            )
    for function, covariate in zip(formula.functions, cells.covariates, strict=False):
        if covariate.min() == covariate.max():
            raise LmmError(
                f"{function.text} is the same in all rows, so its exponent cannot be told from sigma. Leave "
                "it out."
            )
        if not _are_independent([*indicators, covariate], own):
            raise LmmError(
                f"In residual={formula.text!r}, {function.text} repeats the variances that the visits, arms "
                "or levels of by() have already. Leave one of them out."
            )


def _are_independent(columns: list[Floats], cells: Positions) -> bool:
    """Of one another, and of a constant for each cell."""
    sizes, rests = np.maximum(np.bincount(cells), 1), []
    for column in columns:
        centred = column / np.abs(column).max()
        centred -= centred.mean()
        centred /= np.linalg.norm(centred)
        rests.append(centred - (np.bincount(cells, centred) / sizes)[cells])
    return bool(np.linalg.eigvalsh(np.inner(rests, rests))[0] > _COLLINEAR)


def in_arm(labels: ResidualLabels, arm: int) -> str:
    """' where arm is 'a'', or nothing without arms."""
    return (
        ""
        if labels.arms is None
        else f" where {labels.arms.name!r} is {show(labels.arms.index().tolist()[arm])}"
    )


class GroupChecks(NamedTuple):
    """What some whole groups show."""

    num_repeats: int = 0  # of rows that have the time of another in their group
    repeat: str = ""  # the first of them, in words
    astride: str = ""  # a group that lies in two arms
    # By arm: for each two visits of "us", about how many groups have both; else the groups of several rows.
    pairs: Floats | None = None

    @property
    def are_passed(self) -> bool:
        """Whether the core would take the rows as a part of a model."""
        return not self.num_repeats and not self.astride


def inspect_groups(
    labels: ResidualLabels, arrays: ResidualArrays, groups: GroupLevels, visits: Labels | None
) -> GroupChecks:
    """`visits` are the labels of the times, if those are positions."""
    assert arrays.groups is not None
    formula, codes, checks = labels.formula, arrays.groups.codes, GroupChecks()

    def group_of(row: int) -> str:
        return f"{groups.name!r} {show(groups.index()[np.argsort(groups.order)[codes[row]]])}"

    if arrays.places and len(repeated := _repeated_rows(arrays.places, codes)):
        row = int(repeated.min())
        values = [
            f"{each[row]:g}" if visits is None else show(visits[int(each[row])]) for each in arrays.places
        ]
        place = ", ".join(
            f"{node.name!r} {value}" for node, value in zip(formula.places, values, strict=True)
        )
        checks = GroupChecks(len(repeated), f"{group_of(row)} has {place} more than once")
    arm_of = np.zeros(arrays.groups.num_levels, np.int32)
    if arrays.arms is not None:
        arm_of[codes] = arrays.arms
        if (differs := arm_of[codes] != arrays.arms).any():
            return checks._replace(astride=group_of(int(differs.argmax())))
    if formula.structure == "us" and visits is not None:
        attended = np.zeros((len(arm_of), len(visits)), np.float32)
        attended[codes, arrays.places[0].astype(np.intp)] = 1
    elif labels.arms is not None:
        attended = (np.bincount(codes, minlength=len(arm_of)) > 1).astype(np.float32)[:, None]
    else:
        return checks
    by_arm = (
        [attended] if labels.arms is None else [attended[arm_of == arm] for arm in range(len(labels.arms))]
    )
    return checks._replace(pairs=np.array([own.T @ own for own in by_arm], np.float64))


def _repeated_rows(places: Sequence[Floats], codes: Codes) -> Positions:
    steps, roundings = np.diff(codes), [rounding_of(each) for each in places]
    if (steps >= 0).all() and (np.diff(places[0])[steps == 0] > roundings[0]).all():
        return np.empty(0, np.intp)
    keys: list[AnyArray] = [*places, codes]
    order = np.lexsort(keys)
    is_same = np.diff(codes[order]) == 0
    for each, rounding in zip(places, roundings, strict=True):
        is_same &= np.abs(np.diff(each[order])) <= rounding
    return np.asarray(order[1:][is_same])


def refuse_repeats(formula: ResidualFormula, parts: Sequence[GroupChecks]) -> None:
    """If any part of the rows has a repeated time, or a group in two arms."""
    if total := sum(part.num_repeats for part in parts):
        first, what = (
            next(part.repeat for part in parts if part.num_repeats),
            "time" if formula.time else "place",
        )
        others = f", and {total - 1:,} more rows repeat a {what}" if total > 1 else ""
        raise LmmError(
            f"{first}{others}. Correlated residuals need one row for each {what} in a group: remove the "
            "duplicates, or use a finer grouping such as a:b."
        )
    for part in parts:
        if part.astride:
            arm, groups = name_of(formula.arms), name_of(formula.groups)
            raise LmmError(
                f"{part.astride} has rows at several levels of {arm!r}, and by={arm} needs each group in "
                f"one. If the labels repeat between arms, group by {arm}:{groups}. For a variance at each "
                f"level alone, add + by({arm})."
            )


def refuse_groups(labels: ResidualLabels, parts: Sequence[GroupChecks]) -> None:
    """As `refuse_repeats`, and if all parts together do not show a correlation."""
    formula = labels.formula
    refuse_repeats(formula, parts)
    pairs = [part.pairs for part in parts if part.pairs is not None]
    if not pairs or not len(apart := np.argwhere(np.sum(pairs, axis=0) == 0)):
        return
    groups, where = name_of(formula.groups), in_arm(labels, apart[0][0])
    if formula.structure != "us" or labels.visits is None:
        raise LmmError(
            f"Every level of {groups!r} has one row{where}, so that arm has no correlation to estimate. "
            "Merge it with another, or leave out by=."
        )
    first, second = labels.visits[apart[0][1:]].tolist()
    raise LmmError(
        f"No level of {groups!r} has both the visits {show(first)} and {show(second)}{where}, so us cannot "
        "estimate their covariance. Merge visits, or use toeph or ar1h."
    )


def warn_of_coarse_steps(formula: ResidualFormula, unit: float) -> None:
    """For `arma`, whose lags are differences of the time, and not counts of visits."""
    if unit > 1 and formula.time is not None:
        time = formula.time.text
        warn(
            f"The values of {time} are multiples of {unit:g} apart, so no two rows show the lags of arma "
            f"between those. To count the time in such steps, write I({time} / {unit:g}).",
            DataWarning,
        )


def has_even_steps(labels: ResidualLabels, residual: Residual) -> bool:
    """Whether all steps in time are multiples of the core's unit."""
    if labels.has_even_steps is not None:
        return labels.has_even_steps
    assert residual.times is not None and residual.grouping is not None
    return whole_times(residual.times, residual.grouping.codes, residual.time_unit) is not None


def why_not_negative(labels: ResidualLabels, residual: Residual) -> str | None:
    """What to say of an `ar1` correlation of 0, if only the unit of time keeps it from being negative."""
    assert labels.formula.time is not None
    if residual.may_be_negative or not has_even_steps(labels, residual):
        return None
    time, step = labels.formula.time.text, residual.time_unit
    return (
        f"The residuals' correlation is 0, the least that ar1 allows here: rho^distance is negative only at "
        f"odd distances, and the values of {time} are multiples of {step:.10g} apart. To allow a negative "
        f"correlation, count the time in those steps, as I({time} / {step:.10g})."
    )
