"""The observed and fitted course of each group."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.keywords import refuses_unknown
from .._common.sharing import data_of
from .._common.types import AnyArray, Codes, Floats, Positions
from .._errors import LmmError
from .._fit import Fit
from .._formula.tables.libraries import ColumnLike
from .._formula.tables.values import Numbers
from .._inference.clusters import read_groups
from .._labels import locate, object_array
from .._model_data import ModelData
from .._wording import listing, show
from ._canvas import axes_or_new, check_arguments, colour, setting
from ._labelling import add_legend, label_axes, name_dates, name_levels, name_lines, room_for_names
from ._reading import Along, read_along, read_grouping, response_name
from ._text import labels_of, name_of
from ._thinning import binned_means, evenly_spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BY_DEFAULT, _SAMPLE, _MOST_CHOSEN = 30, 10, 500
_MOST_POINTS, _MOST_KNOTS, _MOST_LEVELS = 3000, 200, 10
_ROWS_IN_A_MEAN, _ROWS_AT_A_VISIT, _MOST_MEANS = 10, 3, 50
_INCHES_A_NAME = 0.17


@refuses_unknown
def trajectories(
    fit: Fit,
    x: str | ColumnLike,
    grouping: str | None = None,
    *,
    by: str | ColumnLike | None = None,
    groups: Hashable | Iterable[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each group's observations and fitted line along `x`, and the population's line in bold.

    A group's line runs through the fitted values of its own rows, averaged where `x` repeats. They leave out
    the effects of any grouping that varies within the groups. The population's line is the mean of the
    fixed part and the offset over all rows near each `x`.

    Args:
        fit: A fit that has its rows and a random term.
        x: A predictor's name, or a number, label or date for each row.
        grouping: A key of `fit.ranef`. It is needed if there are several.
        by: A factor's name, or a label for each row. Each of its levels, of which there may be ten, has a
            colour and a population line. A group with rows at several levels has a line at each.
        groups: The label of a group to draw, or a list of up to 500. By default all groups are drawn or,
            of more than 30, ten that are evenly spaced in rank from the lowest mean fit to the highest.
        ax: The axes to draw on; by default those of a new figure.
    """
    check_arguments(fit, Fit, "lmm.fit", ax)
    model, grouping = data_of(fit), read_grouping(fit, grouping)
    model.require_rows("A plot of trajectories")
    model.require_one_level("A plot of trajectories", grouping)
    along, (levels, terms) = read_along(model, x), data_of(fit).bound.spec.groups[grouping]
    codes = model.bound.terms[terms[0]].grouping.codes
    parts, part_names = (np.zeros(len(codes), np.int32), None) if by is None else _read_parts(model, by)
    population = fit.predict(random=False).to_numpy()
    effects, notes = _effects_of_whole_groups(fit, codes, len(levels))
    fitted, observed = population + effects, (fit.fitted + fit.residuals.to_numpy()).to_numpy()

    # Groups are counted as in `Fit.ranef`.
    index, shown = levels.index(), np.arange(len(levels))
    if groups is not None:
        shown = _positions(groups, index, grouping)
    elif len(levels) > _MOST_BY_DEFAULT:
        means = (np.bincount(codes, fitted) / np.bincount(codes))[levels.order]
        ranked, part_of = np.argsort(means, kind="stable"), np.empty(len(levels), np.intp)
        part_of[codes] = parts
        ranks = [ranked[part_of[levels.order[ranked]] == part] for part in np.unique(part_of)]
        number = max(_SAMPLE // len(ranks), 2)
        shown = np.concatenate([own[evenly_spaced(len(own), number)] for own in ranks])
        where = "" if len(ranks) == 1 else " at each level"
        notes.append(
            f"{len(shown)} of {len(levels):,} groups, from the lowest mean fit to the highest{where}."
        )
    candidates = np.flatnonzero(np.isin(codes, levels.order[shown]))
    whole = [candidates[codes[candidates] == code] for code in levels.order[shown]]
    rows_of = [rows[parts[rows] == part] for rows in whole for part in np.unique(parts[rows])]

    ax = axes_or_new(
        ax, least_inches_high=1 + _INCHES_A_NAME * len(shown) if len(shown) <= _MOST_BY_DEFAULT else 0
    )
    lines, num_points = [], 0
    size, alpha = (
        (5.0, 0.8) if len(candidates) <= 60 else (3.5, 0.6) if len(candidates) <= 500 else (2.0, 0.35)
    )
    for number, rows in enumerate(rows_of):
        own, drawn = colour(number if by is None else parts[rows[0]]), rows
        if len(candidates) > _MOST_POINTS:
            drawn = _thinned(rows, along.values, observed - fitted, max(_MOST_POINTS // len(rows_of), 1))
        num_points += len(drawn)
        ax.plot(along.values[drawn], observed[drawn], "o", color=own, ms=size, mew=0, alpha=alpha, zorder=1.9)
        knots = binned_means(along.values[rows], fitted[rows], _MOST_KNOTS)
        lines += ax.plot(*knots, color=own, linewidth=1.2, marker="_" if len(knots[0]) == 1 else "")
    if num_points < len(candidates):
        notes.append(f"{num_points:,} of their {len(candidates):,} rows, with each one's extreme residuals.")
    bold = []
    for part in range(parts.max() + 1):
        line = _population_line(model, along, population, np.flatnonzero(parts == part))
        bold += ax.plot(
            *line,
            color=setting("text.color") if by is None else colour(part),
            linewidth=2.2 if by is None else 3.0,
        )
    names = ["Population"] if part_names is None else labels_of(part_names, ax)

    if along.levels is not None:
        notes += name_levels(ax, along.levels)
    if along.is_date:
        name_dates(ax)
    if len(shown) == 1:  # one panel of many
        notes.insert(0, f"{name_of(grouping)} {labels_of(index[shown], ax)[0]}{'.' if notes else ''}")
    elif len(shown) + len(bold) <= room_for_names(ax) and by is None:
        name_lines(ax, lines + bold, [*labels_of(index[shown], ax), *names])
    elif by is None:
        name_lines(ax, bold, names)
    if part_names is not None:
        add_legend(
            ax, bold, names, name_of(str(part_names.name or "")), loc="upper left", bbox_to_anchor=(1, 1)
        )
    label_axes(ax, name_of(along.name), response_name(model, fit.solution), notes)
    return ax


def _read_parts(model: ModelData, by: str | ColumnLike) -> tuple[Codes, pd.Index]:
    parts, names = read_groups(model, by, "by")
    if len(names) > _MOST_LEVELS:
        raise LmmError(
            f"by has {len(names):,} levels, and colours tell at most {_MOST_LEVELS} apart. Merge some."
        )
    return parts.codes, names


def _effects_of_whole_groups(fit: Fit, codes: Codes, num_groups: int) -> tuple[Floats, list[str]]:
    """Z b of the terms whose level is the same throughout each group, and a note on the others."""
    a_row = np.empty(num_groups, np.intp)
    a_row[codes] = np.arange(len(codes))
    effects, left_out = np.zeros(len(codes)), {}
    for term, modes in zip(data_of(fit).bound.terms, fit.solution.ranef, strict=True):
        own = term.entries.grouping.codes
        if term.entries.starts is None and np.array_equal(own, own[a_row][codes]):
            effects += term.times(modes)
        else:
            left_out[term.name] = name_of(term.name)
    return effects, [
        f"The lines leave out the effects of {', '.join(left_out.values())}."
    ] if left_out else []


def _positions(groups: Any, index: pd.Index, grouping: str) -> AnyArray:
    is_cell = isinstance(index, pd.MultiIndex) and isinstance(groups, tuple)
    is_list = isinstance(groups, Iterable) and not isinstance(groups, str) and not is_cell
    try:
        labels = list(dict.fromkeys(groups if is_list else [groups]))
    except TypeError:
        raise LmmError(f"groups must be a label or a list of labels, not {show(groups)}.") from None
    if not 0 < len(labels) <= _MOST_CHOSEN:
        raise LmmError(f"groups has {len(labels):,} labels. Give from 1 to {_MOST_CHOSEN}.")
    positions = locate(object_array(labels), object_array(index.tolist()))
    if (positions < 0).any():
        unknown = [label for label, position in zip(labels, positions, strict=True) if position < 0]
        raise LmmError(
            f"{grouping!r} has no group {listing(unknown)}. Its labels are those of fit.ranef, such as "
            f"{listing(index[:3].tolist())}."
        )
    return positions


def _thinned(rows: Positions, x: Floats, residuals: Floats, number: int) -> Positions:
    """Rows evenly spaced along x, and those of the least and the greatest residual."""
    spread = rows[np.argsort(x[rows], kind="stable")[evenly_spaced(len(rows), number)]]
    return np.union1d(spread, rows[[residuals[rows].argmin(), residuals[rows].argmax()]])


def _population_line(
    model: ModelData, along: Along, population: Floats, rows: Positions
) -> tuple[Floats, Floats]:
    x, means = along.values[rows], population[rows]
    if along.levels is not None:
        return binned_means(x, means, len(along.levels))
    inputs = (
        each.columns[0] if isinstance(each, Numbers) else each.codes for each in model.bound.inputs.values()
    )
    is_x = (np.array_equal(own, along.values) or (own[rows] == own[rows[0]]).all() for own in inputs)
    if model.bound.offset is None and all(is_x):  # a function of x, so there is nothing to average
        distinct, first = np.unique(x, return_index=True)
        knots = np.unique(np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], _MOST_KNOTS)))
        return distinct[knots], means[first[knots]]
    # Values that recur are visits, which bins would merge.
    are_visits = len(pd.unique(x)) <= min(len(rows) // _ROWS_AT_A_VISIT, _MOST_MEANS)
    number = _MOST_MEANS if are_visits else min(max(len(rows) // _ROWS_IN_A_MEAN, 3), _MOST_MEANS)
    return binned_means(x, means, number)
