"""The arrays that `residual=` and `residual_cov=` stand for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._common.limits import MAX_STRATA, MAX_VISITS, MOST_LISTED_VISITS
from .._common.types import AnyArray, Codes, Floats, MatrixLike, Positions
from .._errors import FormulaWarning, LmmError, warn
from .._labels import Labels
from .._wording import count
from ..core import Grouping, Residual
from .residual_checks import (
    check_levels,
    check_scales,
    inspect_groups,
    refuse_groups,
    require_repeated_groups,
    warn_of_coarse_steps,
    warn_of_idle_slash,
)
from .residual_labels import ResidualArrays, ResidualLabels, ResidualPlaces, Schedule
from .tables.table import Table, check_row_order
from .tables.text_checks import check_labels, check_predictor
from .tables.times import merge_rounded, visits_in_order, whole_times
from .tables.values import Categorical, Numbers, Value, cross
from .tables.vectors import to_factor
from .text.residual_formula import ResidualFormula, VarianceFunction, parse_residual
from .text.syntax import Node
from .variables.frame import Frame, Role, Rows
from .variables.groups import GroupLevels, group_rows

# The structures whose fit does not depend on the order of the visits.
_IN_ANY_ORDER = ("cs", "us")


def read_residual(text: str | None, cov: MatrixLike | None) -> ResidualFormula | None:
    """None if neither option is given. `residual_cov=` alone has an empty formula."""
    if text is None:
        return None if cov is None else ResidualFormula("")
    formula = parse_residual(text)
    if cov is not None and formula.name:
        raise LmmError(
            f"residual_cov= holds the residuals' correlations, so it does not go with {formula.name}() in "
            "residual=. Keep one of them. by(), varPower() and varExp() may multiply residual_cov."
        )
    return formula


def add_residual(formula: ResidualFormula, frame: Frame) -> None:
    """Evaluate its variables, so that rows that miss one are dropped."""
    role: Role = "residual coordinate" if formula.name == "sp_exp" else "residual time"
    frame.add(role, formula.places, as_labels=not formula.has_distances)
    frame.add("residual label", formula.labelled, as_labels=True)
    frame.add("residual covariate", formula.covariates)


def places_in(frame: Frame) -> list[Value]:
    """The time or the coordinates."""
    return [*frame.values("residual time").values(), *frame.values("residual coordinate").values()]


def warn_if_ambiguous(formula: ResidualFormula, table: Table) -> None:
    """If the word `fitted` could be a column."""
    for function in formula.functions:
        if function.text.endswith("(fitted)") and "fitted" in table:
            warn(
                f"{function.text} takes the model's own fitted values, and not the column 'fitted'. For the "
                "column write I(fitted); to confirm, write fitted(.).",
                FormulaWarning,
            )


def bind_residual(
    formula: ResidualFormula, frame: Frame, rows: Rows, cov: MatrixLike | None
) -> tuple[Residual, ResidualLabels, ResidualPlaces | None]:
    """The arrays on the frame's selected rows."""
    factors, values = frame.factors("residual label"), places_in(frame)
    covariates = read_covariates(formula.functions, frame.values("residual covariate"), rows)
    labels, grouped = ResidualLabels(formula, has_known_cov=cov is not None), None
    if formula.name:
        grouping, groups = grouped = group_by(formula.groups, factors)
        require_repeated_groups(formula, len(groups), rows.used)
        labels = replace(labels, num_groups=len(groups))
    visits = as_visits(formula, values[0]) if formula.time else None
    is_numeric = any(isinstance(value, Numbers) for value in values)
    arrays, labels = number_cells(labels, visits, is_numeric, factors, covariates, frame.formula.groupers)
    if grouped is not None:
        places = read_numbers(formula, values) if is_numeric else arrays.places
        arrays = arrays._replace(groups=grouping, places=places)
        refuse_groups(labels, [inspect_groups(labels, arrays, groups, labels.visits)])
        if is_numeric:
            arrays = in_whole_steps(formula, arrays)
        if has_slash(formula) and len(cross(groups.parts[formula.num_outer :])[1][0]) == len(groups):
            labels = replace(labels, remark=warn_of_idle_slash(formula))
    if cov is not None:
        _require_size(cov, rows)
    residual = arrays.for_core(
        labels,
        fitted=formula.of_fitted,
        offset=frame.total("offset") if formula.of_fitted else None,
        cov=cov,
        cov_rows=None if cov is None else rows.keep,
    )
    if formula.name == "arma":
        warn_of_coarse_steps(formula, residual.time_unit)
    return residual, labels, None if grouped is None else ResidualPlaces(groups, arrays.visits)


def has_slash(formula: ResidualFormula) -> bool:
    """Whether it has one that may have been meant as `by=`."""
    return bool(formula.num_outer and not formula.arms)


def _require_size(cov: MatrixLike, rows: Rows) -> None:
    if isinstance(cov, str):
        raise LmmError(
            "residual_cov takes a matrix, not a column's name. For a column of variances, give their "
            "inverses as weights=."
        )
    if isinstance(cov, list | tuple) and cov and getattr(cov[0], "ndim", 1) == 2:
        raise LmmError(
            "residual_cov takes one matrix, not a list of blocks. If the table's rows are in the order of "
            "the blocks, give scipy.sparse.block_diag(blocks)."
        )
    shape = getattr(cov, "shape", None) or (len(cov) if isinstance(cov, list | tuple) else rows.total,) * 2
    if len(shape) == 2 and tuple(shape) != (rows.total, rows.total):
        raise LmmError(
            f"residual_cov has shape {tuple(shape)}, but the data has {count(rows.total, 'row')}. Give a row "
            "and a column for each, in the table's order, and also for any that the fit leaves out."
        )
    check_row_order(cov, rows.table_index, "residual_cov")


def group_by(nodes: Sequence[Node], factors: Mapping[str, Categorical]) -> tuple[Grouping, GroupLevels]:
    """The combinations of some variables."""
    parts = [factors[node.text].without_unused() for node in nodes]
    names = tuple(node.name for node in nodes)
    for part, name in zip(parts, names, strict=True):
        check_labels(part, name)
    return group_rows(":".join(names), tuple(node.text for node in nodes), names, parts)


def read_covariates(
    functions: Iterable[VarianceFunction], values: Mapping[str, Value], rows: Rows
) -> list[Floats]:
    """As the core takes them, for the functions of columns. `rows` are those that the values are of."""
    covariates = []
    for function in functions:
        if function.covariate is not None:
            value = values[function.covariate.text]
            assert isinstance(value, Numbers)
            covariates.append(as_covariate(function, value.columns[0], rows))
    return covariates


def as_covariate(function: VarianceFunction, column: Floats, rows: Rows) -> Floats:
    """x for `varExp`, and log |x| for `varPower`."""
    if function.kind == "exp":
        return column
    if not column.all():
        raise LmmError(
            f"{function.text} has the value 0 in {rows.where(column == 0)}, and a power of 0 gives no "
            "variance. Shift it, as in varPower(I(x + 1)), or use varExp."
        )
    return np.asarray(np.log(np.abs(column)))


def read_numbers(formula: ResidualFormula, values: Sequence[Value]) -> list[Floats]:
    """Numeric times, or coordinates."""
    for node, value in zip(formula.places, values, strict=True):
        if isinstance(value, Numbers) and len(value.columns) > 1:
            raise LmmError(f"The time of a residual must be one column, but {node.name} has several.")
    return [value.columns[0] for value in values if isinstance(value, Numbers)]


def in_whole_steps(formula: ResidualFormula, arrays: ResidualArrays) -> ResidualArrays:
    """Without their rounding, if numeric times are whole steps apart. A negative rho and `arma` need that."""
    assert arrays.groups is not None
    if formula.name == "sp_exp" or not len(arrays.groups.codes):
        return arrays
    whole = whole_times(arrays.places[0], arrays.groups.codes)
    if whole is None and formula.name == "arma":
        raise LmmError(
            f"arma needs times that are a whole number apart within each group, and those of "
            f"{formula.places[0].name!r} are not. Count them in steps, or use ar1 for continuous "
            "time."
        )
    return arrays if whole is None else arrays._replace(places=[whole])


def as_visits(formula: ResidualFormula, time: Value) -> Categorical | None:
    """The time as labels. None for numbers with too many values to be visits."""
    if isinstance(time, Categorical):
        return time
    (times,), most = (
        read_numbers(formula, [time]),
        MAX_STRATA if formula.is_heterogeneous else MOST_LISTED_VISITS,
    )
    if len(np.unique(times[: 10 * most])) > most and not formula.is_heterogeneous:
        return None
    return merge_rounded(to_factor(times))


def number_cells(
    labels: ResidualLabels,
    time: Categorical | None,
    is_numeric: bool,
    by_variable: Mapping[str, Categorical],
    covariates: Sequence[Floats],
    groupers: Iterable[str],
    counts: Positions | None = None,
) -> tuple[ResidualArrays, ResidualLabels]:
    """Number the visits, arms and strata of rows, or of cells that stand for `counts` rows each.

    If the time `is_numeric`, its labels only name the visits, and the caller adds the times.
    """
    formula, factors, cells = labels.formula, dict(by_variable), ResidualArrays(covariates=covariates)
    if time is not None and not is_numeric:
        time = _in_order(formula, time, counts)
        cells = cells._replace(places=[time.codes.astype(np.float64)])
        ordering = time.ordering if formula.structure in _IN_ANY_ORDER else "stated"
        labels = replace(labels, visits=time.levels, ordering=ordering)
    if formula.time is not None and formula.time.text in factors:
        factors[formula.time.text] = merge_rounded(factors[formula.time.text])
    discrete = {*groupers, *(node.text for node in (*formula.groups, *formula.places))}
    if formula.arms:
        codes, levels = _number_levels(formula.arms, "by={}", factors, counts, discrete)
        cells, labels = cells._replace(arms=codes), replace(labels, arms=levels)
    if formula.strata:
        codes, levels = _number_levels(formula.strata, "by({})", factors, counts, discrete)
        cells, labels = cells._replace(strata=codes), replace(labels, strata=levels)
    if time is not None:
        used = (merge_rounded(time) if is_numeric else time).without_unused()
        if formula.is_heterogeneous:
            _require_few(formula, used.levels, MAX_STRATA)
        if formula.is_heterogeneous or len(used.levels) <= MOST_LISTED_VISITS:
            times = (used.levels if is_numeric else np.flatnonzero(np.bincount(time.codes))).astype(
                np.float64
            )
            cells = cells._replace(visits=used.codes)
            labels = replace(labels, schedule=_schedule(used, times, cells, labels.strata))
    check_scales(labels, cells, counts)
    return cells, labels


def _in_order(formula: ResidualFormula, time: Categorical, counts: Positions | None) -> Categorical:
    """With the levels as the core numbers them."""
    name = formula.places[0].name
    if formula.has_distances and time.origin == "time":
        raise LmmError(
            f"{name!r} holds dates or durations, and {formula.name} needs distances in a unit of your "
            "choice. Convert it to numbers, such as days since the start."
        )
    time = merge_rounded(time)
    used = time.without_unused()
    # A label for most rows draws a warning, which cells should draw only if their rows do.
    check_predictor(
        used if counts is None else used.take(np.r_[: len(counts), np.flatnonzero(counts > 1)]), name
    )
    check_labels(used, name)
    time = used.sorted() if formula.structure in _IN_ANY_ORDER else visits_in_order(time, name, formula.name)
    _require_few(formula, time.levels, MAX_VISITS.get(formula.structure, len(time.levels)))
    return time


def _require_few(formula: ResidualFormula, visits: Labels, most: int) -> None:
    if len(visits) > most:
        raise LmmError(
            f"{formula.places[0].name!r} has {len(visits):,} distinct values, and the residual structure "
            f"{formula.name} takes at most {most:,} visits. Number the visits, or use ar1 for continuous "
            "time."
        )


def _number_levels(
    nodes: Sequence[Node],
    written: str,
    factors: Mapping[str, Categorical],
    counts: Positions | None,
    discrete: set[str],
) -> tuple[Codes, GroupLevels]:
    """In the order of display."""
    grouping, levels = group_by(nodes, factors)
    check_levels(levels, written, np.bincount(grouping.codes, counts).astype(np.intp)[levels.order], discrete)
    return np.argsort(levels.order).astype(np.int32)[grouping.codes], levels


def _schedule(
    visits: Categorical, times: Floats, cells: ResidualArrays, strata: GroupLevels | None
) -> Schedule:
    codes, size = visits.codes.astype(np.intp), len(visits.levels)

    def by_visit(values: AnyArray) -> AnyArray | None:
        table = np.empty(size, values.dtype)
        table[codes] = values
        return table if (table[codes] == values).all() else None

    covariates = np.zeros((size, len(cells.covariates)))
    for position, covariate in enumerate(cells.covariates):
        if (table := by_visit(covariate)) is not None:
            covariates[:, position] = table
    if strata is None or cells.strata is None:
        return Schedule(visits.levels, times, None, covariates)
    at_first_level, follows_visit = np.ones(len(codes), bool), False
    for part in strata.parts:
        levels = part.codes[strata.order]
        if by_visit(by_row := levels[cells.strata]) is not None:
            follows_visit = True
        else:
            at_first_level &= by_row == levels[0]
    of_visits = np.full(size, -1, np.int32)
    of_visits[codes[at_first_level]] = cells.strata[at_first_level]
    return Schedule(visits.levels, times, of_visits if follows_visit else None, covariates)
