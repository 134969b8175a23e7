"""The functions of a formula that take numbers and labels alike. They learn nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ..._common.types import Floats, Mask
from ..._errors import LmmError
from ..._labels import spelled
from ..tables.values import Categorical, Contrast, Numbers, all_finite, logical
from .arguments import Item, Matrix, Numeric, as_factor, flag, numbers_in, positions_in
from .contrasts import as_matrix
from .factor_functions import as_text, label_numbers


def truth(holds: Mask, missing: Mask) -> Item:
    """A logical column, or one logical value."""
    return logical(holds, missing) if np.ndim(holds) else np.nan if missing else bool(holds)


def has_labels(item: Item) -> bool:
    """Whether it is text or a factor, and so does not count as numbers."""
    return isinstance(item, str) or (
        isinstance(item, Categorical) and item.origin != "logical" and bool((item.codes >= 0).any())
    )


def _numeric(item: Item, name: str) -> Numeric:
    if isinstance(item, Categorical) and not has_labels(item):
        return np.where(item.codes < 0, np.nan, item.codes)
    if not isinstance(item, np.ndarray | int | float):
        raise LmmError(f"{name} is neither a number nor one numeric column.")
    return item


def _num_rows(items: Sequence[Item]) -> int:
    for item in items:
        if isinstance(item, np.ndarray | Categorical):
            return len(item if isinstance(item, np.ndarray) else item.codes)
    raise LmmError("one of its arguments must be a column.")


def _ifelse(test: Item, yes: Item, no: Item) -> Item:
    condition = _numeric(test, "the test")
    if not has_labels(yes) and not has_labels(no):
        chosen = np.where(np.not_equal(condition, 0), _numeric(yes, "yes"), _numeric(no, "no"))
        return np.where(np.isnan(condition), np.nan, chosen)
    size = _num_rows([test, yes, no])
    first, second = (as_factor(np.nan if item is None else item, size) for item in (yes, no))
    if "time" in (first.origin, second.origin):
        raise LmmError("it cannot choose between dates or times. Compute the column beforehand.")
    later = np.where(second.codes < 0, -1, second.codes + len(first.levels))
    codes = np.where(np.isnan(condition), -1, np.where(np.not_equal(condition, 0), first.codes, later))
    names = [spelled(label) for factor in (first, second) for label in factor.levels.tolist()]
    return as_text(Categorical(codes.astype(np.int32), np.arange(len(names)), "text"), names)


def _is_na(x: Item) -> Item:
    missing = np.isnan(x) if isinstance(x, np.ndarray | float) else as_factor(x, 1).codes < 0
    return logical(missing) if isinstance(x, np.ndarray | Categorical | Numbers) else bool(missing.any())


def _coalesce(x: Item, *others: Item) -> Item:
    return reduce(lambda found, other: _ifelse(_is_na(found), other, found), others, x)


def _replace(x: Item, list: Item, values: Item) -> Item:
    if (
        not isinstance(list, Categorical)
        or list.origin != "logical"
        or isinstance(values, np.ndarray | Categorical)
    ):
        raise LmmError("it takes a condition and one value, as in replace(x, x < 0, 0).")
    return _ifelse(logical(list.codes == 1), values, x)


def _select(*items: Item, default: Item = 0.0) -> Item:
    """The conditions, a choice for each, and perhaps the default."""
    size = len(items) // 2
    if not size or not all(isinstance(test, Categorical) for test in items[:size]):
        raise LmmError("it takes a list of conditions, and a list of as many choices.")
    result = items[-1] if len(items) % 2 else default
    for test, choice in reversed([*zip(items[:size], items[size:], strict=False)]):
        result = _ifelse(test, choice, result)
    return result


def _xor(x: Item, y: Item) -> Item:
    first, second = _numeric(x, "x"), _numeric(y, "y")
    return truth(np.equal(first, 0) != np.equal(second, 0), np.isnan(first) | np.isnan(second))


def _between(x: Item, left: Item, right: Item) -> Item:
    value, low, high = _numeric(x, "x"), _numeric(left, "left"), _numeric(right, "right")
    return truth(
        np.less_equal(low, value) & np.less_equal(value, high),
        np.isnan(value) | np.isnan(low) | np.isnan(high),
    )


def _as_logical(x: Item) -> Item:
    value = _numeric(x, "its argument")
    return truth(np.not_equal(value, 0), np.isnan(value))


def _float(x: Item) -> Numeric:
    """Unlike R's as.numeric(), it reads a factor's labels, and not their positions."""
    if isinstance(x, str):
        return float(x)
    if isinstance(x, Categorical) and has_labels(x):
        return label_numbers(x.without_unused())
    return np.multiply(_numeric(x, "its argument"), 1.0)


def _count_breaks(x: Item, breaks: Item, closed_above: bool) -> Floats:
    value, points = _numeric(x, "x"), numbers_in(breaks, "the breaks")
    if (np.diff(points) < 0).any():
        raise LmmError("the breaks must ascend.")
    return np.where(
        np.isnan(value), np.nan, np.searchsorted(points, value, "left" if closed_above else "right")
    )


def bind_columns(items: Sequence[Item], names: Sequence[str]) -> Numbers:
    """R's cbind(), where an argument is a column."""
    size = _num_rows(items)
    columns = [np.zeros(size) + _numeric(item, "an argument") for item in items]
    fields = tuple(name or str(position + 1) for position, name in enumerate(names))
    return Numbers(columns, all_finite(columns), fields)


def _across(combine: Callable[..., Floats], skipping: Callable[..., Floats]) -> Callable[..., Floats]:
    def across(x: Item, na_rm: bool = False) -> Floats:
        if not isinstance(x, Numbers):
            raise LmmError("it takes columns, as in cbind(a, b).")
        return (skipping if flag(na_rm, "na.rm") else combine)(x.columns, axis=0)

    return across


def _mean_of_present(columns: Sequence[Floats], axis: int) -> Floats:
    return np.asarray(np.nansum(columns, axis) / (~np.isnan(columns)).sum(axis))


def _column(first: int) -> Callable[..., Item]:
    """`x[, 1]` counts from 1, and `x[:, 0]` from 0."""

    def column(x: Item, index: Item) -> Item:
        x = as_matrix(x) if isinstance(x, Contrast) else x
        if not isinstance(x, Numbers | Matrix | np.ndarray):
            raise LmmError("only a basis such as poly(x, 2), or a matrix, has columns to pick.")
        columns = x.columns if isinstance(x, Numbers) else list(x.values.T) if isinstance(x, Matrix) else [x]
        if not (picked := positions_in(index, len(columns), first, "a column")):
            raise LmmError("it leaves no column.")
        if isinstance(x, Matrix):
            return Matrix(x.values[:, picked], is_pythons=x.is_pythons)
        chosen = [columns[position] for position in picked]
        if len(chosen) == 1:
            return chosen[0]
        fields = x.fields if isinstance(x, Numbers) and x.fields else ("1",)
        return Numbers(chosen, all_finite(chosen), tuple(fields[position] for position in picked))

    return column


ON_ANYTHING: dict[str, Callable[..., Item]] = {
    "I": lambda x: x,
    "ifelse": _ifelse,
    "np.select": _select,
    "replace": _replace,
    "coalesce": _coalesce,
    "xor": _xor,
    "is.na": _is_na,
    "pd.notna": lambda x: _as_logical(1 - _numeric(_is_na(x), "x")),
    "between": _between,
    "as.logical": _as_logical,
    "float": _float,
    "int": lambda x: np.trunc(_float(x)),
    "findInterval": lambda x, vec, *, left_open=False: _count_breaks(x, vec, flag(left_open, "left.open")),
    "np.digitize": lambda x, bins, right=False: _count_breaks(x, bins, flag(right, "right")),
    "rowSums": _across(np.sum, np.nansum),
    "rowMeans": _across(np.mean, _mean_of_present),
    "[,": _column(1),
    "[:,": _column(0),
}
