"""The arrays that `residual=` stands for."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import LmmError
from .._wording import listing, show
from ..core._columns import Floats
from ..core._marginal import Residual
from .expressions import Evaluator, Learned
from .frame import Frame
from .groups import GroupLevels, group_rows
from .residual_formula import ResidualFormula
from .syntax import Node
from .table import Table
from .text_checks import check_labels, check_predictor, numbers_in
from .values import Factor, Labels, Numbers, locate

_MAX_VISITS = {"toep": 200, "us": 60}
_MAX_STRATA = 1000


@dataclass(frozen=True, eq=False)
class ResidualLabels:
    """What the core's numbers of visits and strata mean."""

    formula: ResidualFormula
    visits: Labels | None
    strata: GroupLevels | None


def add_residual(formula: ResidualFormula, frame: Frame) -> None:
    """Evaluate its variables, so that rows that miss one are dropped."""
    times = [formula.time] if formula.time else []
    frame.add_nodes("residual time", times, as_labels=formula.structure != "ar1")
    frame.add_nodes("residual group", formula.groups, as_labels=True)
    frame.add_nodes("residual stratum", formula.strata, as_labels=True)


def bind_residual(formula: ResidualFormula, frame: Frame) -> tuple[Residual, ResidualLabels]:
    """The arrays on the frame's selected rows."""
    residual, visits, strata = Residual(), None, None
    if formula.structure:
        codes, groups = _group(formula.groups, frame.factors("residual group"))
        if len(groups) == len(codes):
            raise LmmError(
                f"Every level of {groups.name!r} has one row, so residual={formula.text!r} has no "
                "correlation to estimate. Put the unit that is measured repeatedly right of the bar."
            )
        if formula.time is None:
            times = np.arange(len(codes), dtype=np.float64)
        else:
            times, visits = _times(formula, formula.time, frame.values("residual time")[formula.time.text])
            _refuse_repeats(formula.time.label, times, visits, codes, groups)
        num_visits = len(visits) if visits is not None and formula.structure in _MAX_VISITS else 0
        if formula.structure == "us" and visits is not None:
            _require_all_pairs(times, visits, codes, groups)
        residual = Residual(formula.structure, codes, len(groups), times, num_visits)
    if formula.strata:
        codes, strata = _group(formula.strata, frame.factors("residual stratum"))
        sizes = np.bincount(codes)[strata.order]
        if not 1 < len(strata) <= _MAX_STRATA:
            raise LmmError(
                f"by({strata.name}) has {len(strata):,} levels. It takes from 2 to {_MAX_STRATA:,}."
            )
        if sizes.min() < 2:
            raise LmmError(
                f"In by({strata.name}), {listing(strata.index()[sizes < 2].tolist())} has one row, which is "
                "too few for a variance. Merge it with another level, or drop it."
            )
        in_order = np.argsort(strata.order).astype(np.int32)[codes]
        residual = residual._replace(strata=in_order, num_strata=len(strata))
    return residual, ResidualLabels(formula, visits, strata)


def _group(nodes: tuple[Node, ...], factors: dict[str, Factor]) -> tuple[Any, GroupLevels]:
    parts = [factors[node.text].without_unused() for node in nodes]
    labels = tuple(node.label for node in nodes)
    for part, label in zip(parts, labels, strict=True):
        check_labels(part, label)
    grouping, levels = group_rows(":".join(labels), tuple(node.text for node in nodes), labels, parts)
    return grouping.codes, levels


def _times(formula: ResidualFormula, node: Node, value: Numbers | Factor) -> tuple[Floats, Labels | None]:
    """Each row's time, and the visits' labels if the times are their positions."""
    structure, name = formula.structure, node.label
    if isinstance(value, Numbers):
        if len(value.columns) > 1:
            raise LmmError(f"The time of a residual must be one column, but {name} has several.")
        return value.columns[0], None
    if structure == "ar1" and value.origin == "time":
        raise LmmError(
            f"{name!r} holds dates or durations, and ar1 needs distances in a unit of your choice. Convert "
            "it to numbers, such as days since the start."
        )
    used = value.without_unused()
    check_predictor(used, name)
    check_labels(used, name)
    # A declared visit that nobody attended is still a step in time.
    value = (value if structure == "ar1" and value.origin == "declared" else used).sorted()
    if structure in ("ar1", "toep") and value.origin == "text":
        _require_natural_order(value.levels.tolist(), name)
    if len(value.levels) > _MAX_VISITS.get(structure, np.inf):
        raise LmmError(
            f"{name!r} has {len(value.levels):,} distinct values, and the residual structure {structure} "
            f"takes at most {_MAX_VISITS[structure]} visits. Number the visits, or use ar1 for continuous "
            "time."
        )
    return value.codes.astype(np.float64), value.levels


def _require_natural_order(labels: list[str], name: str) -> None:
    """Text sorts by code point. That is trusted only for a common stem with evenly rising numbers."""
    stems = {re.sub(r"[0-9]+", "0", label) for label in labels}
    numbers = numbers_in(labels)
    if (
        len(stems) > 1
        or numbers != sorted(numbers)
        or len(set(np.diff([each[-1] for each in numbers if each]))) > 1
    ):
        raise LmmError(
            f"The order and spacing of {name!r} matter to the correlation, and its text sorts as "
            f"{listing(labels, 8)}. Give it as numbers, or as a categorical column with its levels in the "
            "order of time."
        )


def _require_all_pairs(times: Floats, visits: Labels, codes: Any, groups: GroupLevels) -> None:
    attended = np.zeros((len(groups), len(visits)), np.float32)
    attended[codes, times.astype(np.intp)] = 1
    if len(apart := np.argwhere(attended.T @ attended == 0)):
        first, second = visits[apart[0]].tolist()
        raise LmmError(
            f"No level of {groups.name!r} has both the visits {show(first)} and {show(second)}, so us cannot "
            "estimate their covariance. Merge visits, or use toep or ar1 with by(visit)."
        )


def _refuse_repeats(name: str, times: Floats, visits: Labels | None, codes: Any, groups: GroupLevels) -> None:
    steps = np.diff(codes)
    if (steps >= 0).all() and (np.diff(times)[steps == 0] > 0).all():
        return
    order = np.lexsort((times, codes))
    repeated = order[1:][(np.diff(codes[order]) == 0) & (np.diff(times[order]) == 0)]
    if len(repeated):
        row = repeated.min()
        group = groups.index()[np.argsort(groups.order)[codes[row]]]
        time = f"{times[row]:g}" if visits is None else show(visits[int(times[row])])
        others = f", and {len(repeated) - 1:,} more rows repeat a time" if len(repeated) > 1 else ""
        raise LmmError(
            f"{groups.name!r} {show(group)} has {name!r} {time} more than once{others}. Correlated residuals "
            "need one row for each time in a group: remove the duplicates, or use a finer grouping such as "
            "a:b."
        )


def place_new_rows(labels: ResidualLabels, learned: Learned, data: Any, keep: Any) -> tuple[Any, Any]:
    """The visit of each kept row under "us", and its stratum. Each is None where it does not matter."""
    formula = labels.formula
    evaluator = Evaluator(Table(data, formula.columns()), learned)
    rows = slice(None) if keep is None else keep
    visits = strata = None
    if formula.structure == "us" and formula.time is not None and labels.visits is not None:
        given = evaluator.labels(formula.time)
        visits = given.lookup(locate(given.levels, labels.visits), -1)[rows]
    if labels.strata is not None:
        found = labels.strata.locate([evaluator.labels(node) for node in formula.strata])[rows]
        strata = np.where(found < 0, -1, np.argsort(labels.strata.order)[found])
    if any(each is not None and (each < 0).any() for each in (visits, strata)):
        raise LmmError(
            f"Some new rows have a visit or level that residual={formula.text!r} was not fitted to, or miss "
            "it, so their variance is unknown. Drop them, or use interval='confidence'."
        )
    return visits, strata
