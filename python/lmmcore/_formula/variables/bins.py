"""Numbers to the intervals that hold them, as R and pandas cut. A value outside all of them is undefined."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd

from ..._common.types import Floats
from ..._errors import LmmError
from ..._labels import object_array, spelled
from ..tables.values import Categorical, Contrast
from .arguments import MAX_BASIS, Constant, State, as_list, flag, numbers_in, sample_of, whole
from .factor_functions import relabelled

# R moves the outer breaks out by this share of the range, and tries labels of up to so many digits.
_MARGIN, _MOST_DIGITS = 1e-3, 12


def _binned(
    state: State, x: Floats, labels: Constant | None, *, right: bool, closed: bool, first: int
) -> Categorical | Floats:
    """`closed`: both outer breaks are inside. With `labels` FALSE the intervals are numbered from `first`."""
    breaks, names = state["breaks"], state["names"]
    if not isinstance(x, np.ndarray):
        raise LmmError("the first argument must be a column.")
    codes = np.searchsorted(breaks, x, "left" if right else "right").astype(np.int32) - 1
    if closed:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(names) - 1
    codes[codes == len(names)] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + first)
    factor = Categorical(codes, object_array(names), "declared", ordering="stated")
    if labels is None:
        return factor
    if len(given := as_list(labels)) != len(names):
        raise LmmError(f"give one label for each of the {len(names)} intervals.")
    return relabelled(factor, [spelled(label) for label in given])


def _given_breaks(breaks: Constant) -> Floats:
    ordered = np.sort(numbers_in(breaks, "the breaks"))
    if len(ordered) < 2 or (ordered[1:] == ordered[:-1]).any():
        raise LmmError(f"the breaks must be two or more different numbers, but are {ordered}.")
    return ordered


def _cut(
    state: State,
    x: Floats,
    breaks: Constant,
    labels: Constant | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: float = 3,
    ordered_result: bool = False,
) -> Categorical | Floats:
    closed, right = flag(include_lowest, "include.lowest"), flag(right, "right")
    if not state:
        if len(as_list(breaks)) == 1:
            low, high = (sample := sample_of(x)).min(), sample.max()
            if low == high:
                raise LmmError("its argument is constant, so it has no intervals. Remove the term.")
            size = whole(as_list(breaks)[0], "the number of intervals", 2)
            edges = low + np.arange(size + 1) * ((high - low) / size)
            edges[[0, -1]] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        else:
            edges = _given_breaks(breaks)
        for digits in (*range(whole(dig_lab, "dig.lab", 1, 17), _MOST_DIGITS + 1), 17):
            ends = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
            if len(set(ends)) == len(ends):
                break
        names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
        if closed:
            outer = 0 if right else -1
            names[outer] = f"[{names[outer][1:-1]}]"
        state.update(breaks=edges, names=names)
    result = _binned(state, x, labels, right=right, closed=closed, first=1)
    if flag(ordered_result, "ordered_result") and isinstance(result, Categorical):
        result.contrast = Contrast("poly")
    return result


def _learn_from_pandas(state: State, found: tuple[pd.Categorical, Floats]) -> None:
    intervals, breaks = found
    state.update(breaks=np.asarray(breaks, np.float64), names=[str(each) for each in intervals.categories])


def _pandas_cut(
    state: State,
    x: Floats,
    bins: Constant,
    right: bool = True,
    labels: Constant | None = None,
    *,
    include_lowest: bool = False,
) -> Categorical | Floats:
    right, lowest = flag(right, "right"), flag(include_lowest, "include_lowest")
    if not state:
        if isinstance(bins, list):
            given = [int(edge) if edge.is_integer() else edge for edge in _given_breaks(bins).tolist()]
            found = pd.cut(np.empty(0), given, right, retbins=True, include_lowest=lowest)
        else:
            found = pd.cut(sample_of(x), whole(bins, "bins", 2), right, retbins=True, include_lowest=lowest)
        _learn_from_pandas(state, found)
    return _binned(state, x, labels, right=right, closed=lowest and right, first=0)


def _pandas_qcut(
    state: State, x: Floats, q: Constant, labels: Constant | None = None, *, duplicates: Constant = "raise"
) -> Categorical | Floats:
    if not state:
        shares = _given_breaks(q) if isinstance(q, list) else whole(q, "q", 2, MAX_BASIS)
        _learn_from_pandas(state, pd.qcut(sample_of(x), shares, retbins=True, duplicates=duplicates))
    return _binned(state, x, labels, right=True, closed=True, first=0)


BINS: dict[str, Callable[..., Categorical | Floats]] = {
    "cut": _cut,
    "pd.cut": _pandas_cut,
    "pd.qcut": _pandas_qcut,
}
