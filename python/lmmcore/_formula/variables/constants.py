"""The lists and matrices that a formula can spell out, as R and NumPy make them."""

from __future__ import annotations

import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from ..._labels import spelled
from ..tables.values import Contrast
from .arguments import MAX_LIST, Constant, Item, Matrix, as_list, check_length, flag, numbers_in, whole
from .contrasts import as_matrix

# R's allowance for rounding in the number of steps of a sequence.
_FUZZ = 1e-10


def concatenate(items: Sequence[Item]) -> list[bool | float | str]:
    """R's c()."""
    joined: list[bool | float | str] = []
    for item in items:
        if isinstance(item, Matrix):
            item = [float(each) for each in item.values.ravel("C" if item.is_pythons else "F")]
        if not isinstance(item, list | str | int | float):
            raise LmmError("a list may hold only constants.")
        joined.extend(as_list(item))
        check_length(len(joined))
    return joined


def python_list(items: Sequence[Item]) -> Constant | Matrix:
    """Lists of numbers in a list are the rows of a matrix."""
    joined = concatenate(items)
    lengths = {len(item) if isinstance(item, list) else 0 for item in items}
    if len(lengths) != 1 or 0 in lengths or any(isinstance(each, str) for each in joined):
        return joined
    return Matrix(np.array(joined, np.float64).reshape(len(items), -1), is_pythons=True)


def elementwise(function: Callable[..., object], items: Sequence[Item]) -> Constant | Matrix:
    """A function of numbers, on lists or matrices of one shape and on single numbers."""
    items = [as_matrix(item) if isinstance(item, Contrast) else item for item in items]
    arrays: list[Floats | float] = []
    for item in items:
        if not isinstance(item, Matrix | list | int | float):
            raise LmmError("a list or a matrix can be combined only with numbers, not with a column.")
        arrays.append(
            item.values
            if isinstance(item, Matrix)
            else numbers_in(item, "the list")
            if isinstance(item, list)
            else item
        )
    if len({np.shape(array) for array in arrays} - {(), (1,)}) > 1:
        raise LmmError("lists or matrices of different sizes cannot be combined.")
    values = np.asarray(function(*arrays), np.float64)
    like = next((item for item in items if isinstance(item, Matrix)), None)
    return values.tolist() if like is None else Matrix(values, like.names, like.is_pythons)


def _number(value: object, name: str) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise LmmError(f"{name} must be one finite number.")
    return float(value)


def _steps(start: float, step: float, size: float) -> Constant:
    check_length(size)
    values: Constant = (start + step * np.arange(max(0, int(size)))).tolist()
    return values


def sequence(
    from_: float = 1.0, to: float | None = None, by: float | None = None, length_out: float | None = None
) -> Constant:
    """R's seq()."""
    start = _number(from_, "from")
    if length_out is not None:
        if to is not None and by is not None:
            raise LmmError("give two of to, by and length.out.")
        size = whole(length_out, "length.out", 1, MAX_LIST)
        return _steps(start, _number(by or 1, "by"), size) if to is None else _linspace(start, to, size)
    start, end = (1.0, start) if to is None else (start, _number(to, "to"))
    step = math.copysign(1, end - start) if by is None else _number(by, "by")
    if step == 0 or (end - start) / step < 0:
        raise LmmError("by does not lead from the start to the end.")
    values = np.array(_steps(start, step, (end - start) / step + _FUZZ + 1))
    return list(np.clip(values, min(start, end), max(start, end)).tolist())


def _linspace(start: float, stop: float, num: float = 50) -> Constant:
    ends = _number(start, "the start"), _number(stop, "the end")
    return list(np.linspace(*ends, whole(num, "num", 1, MAX_LIST)).tolist())


def _arange(start: float, stop: float | None = None, step: float = 1) -> Constant:
    first, end = (0.0, start) if stop is None else (_number(start, "the start"), stop)
    if _number(step, "the step") == 0:
        raise LmmError("the step must not be 0.")
    return _steps(first, step, np.ceil((_number(end, "the end") - first) / step))


def _rep(x: Item, times: Constant = 1, *, each: float = 1) -> Constant:
    items, copies = concatenate([x]), whole(each, "each", 1, MAX_LIST)
    counts = [whole(own, "times", 0, MAX_LIST) for own in as_list(times)]
    check_length(copies * (sum(counts) if len(counts) > 1 else len(items) * max([1, *counts])))
    items = [item for item in items for _ in range(copies)]
    if len(counts) == 1:
        return items * counts[0]
    return [item for item, own in zip(items, counts, strict=True) for _ in range(own)]


def _differences(x: Item) -> Constant:
    if not isinstance(x, list):
        raise LmmError("it would depend on the order of the rows. Compute the column beforehand.")
    steps: list[bool | float | str] = np.diff(numbers_in(x, "its argument")).tolist()
    return steps[0] if len(steps) == 1 else steps


def _values(item: Item) -> Floats:
    """A list is one column."""
    item = as_matrix(item) if isinstance(item, Contrast) else item
    return item.values if isinstance(item, Matrix) else numbers_in(item, "a matrix's entries")[:, None]


def _matrix(data: Item, nrow: float | None = None, ncol: float | None = None, byrow: bool = False) -> Matrix:
    values = _values(data).ravel("F")
    width = None if ncol is None else whole(ncol, "ncol", 1, MAX_LIST)
    height = len(values) // (width or 1) if nrow is None else whole(nrow, "nrow", 1, MAX_LIST)
    width = width or len(values) // max(height, 1)
    check_length(height * width)
    if len(values) not in (1, height * width):
        raise LmmError(f"{len(values)} values do not fill {height} rows and {width} columns.")
    return Matrix(
        np.resize(values, (height, width)) if flag(byrow, "byrow") else np.resize(values, (width, height)).T
    )


def bind_constants(items: Sequence[Item], names: Sequence[str], *, by_row: bool) -> Matrix:
    """R's cbind() and rbind(). One number fills a whole column or row."""
    parts = [
        _values(item).T if by_row and isinstance(item, Matrix | Contrast) else _values(item) for item in items
    ]
    height = max((len(part) for part in parts), default=0)
    if not height or any(len(part) != height and part.size != 1 for part in parts):
        raise LmmError("its arguments must have one length.")
    check_length(height * sum(part.shape[1] for part in parts))
    values = np.hstack([np.broadcast_to(part, (height, part.shape[1])) for part in parts])
    is_named = not by_row and len(names) == values.shape[1]
    return Matrix(values.T if by_row else values, tuple(names) if is_named else ())


def paste(*items: Item, sep: Constant = " ") -> Constant:
    """R's paste() on lists, as for labels. One value goes with every entry."""
    lists = [concatenate([item]) for item in items]
    size = max(map(len, lists), default=0)
    if not isinstance(sep, str) or any(len(own) not in (1, size) for own in lists):
        raise LmmError("it takes lists of one length, and sep in quotes.")
    check_length(
        size * (len(sep) * len(lists) + sum(max(len(spelled(each)) for each in own) for own in lists if own))
    )
    return [sep.join(spelled(own[k % len(own)]) for own in lists) for k in range(size)]


def _of_matrix(change: Callable[..., Any]) -> Callable[..., Matrix]:
    return lambda x: Matrix(change(_values(x)), is_pythons=isinstance(x, Matrix) and x.is_pythons)


_MONTHS = "January February March April May June July August September October November December"
# R's, which a formula can name unless a column does.
NAMED_LISTS: dict[str, list[bool | float | str]] = {
    "letters": list(string.ascii_lowercase),
    "LETTERS": list(string.ascii_uppercase),
    "month.name": list(_MONTHS.split()),
    "month.abb": [month[:3] for month in _MONTHS.split()],
}
ON_CONSTANTS: dict[str, Callable[..., Item]] = {
    "seq": sequence,
    "np.arange": _arange,
    "np.linspace": _linspace,
    "rep": _rep,
    "rev": lambda x: concatenate([x])[::-1],
    "sort": lambda x, decreasing=False: sorted(concatenate([x]), reverse=flag(decreasing, "decreasing")),
    "diag": lambda n: Matrix(np.eye(whole(n, "the size", 1, math.isqrt(MAX_LIST)))),
    "diff": _differences,
    "matrix": _matrix,
    "t": _of_matrix(np.transpose),
    "ginv": _of_matrix(np.linalg.pinv),
    "solve": _of_matrix(np.linalg.inv),
}
