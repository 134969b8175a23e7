"""A NumPy array as a vector. What other libraries hold comes down to these cases."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._common.types import Codes, Mask
from ..._errors import LmmError
from ..._labels import TIME_TYPES, Labels, canonical_list, code_objects, kind_of_time, object_array
from ..._wording import listing, show
from ...core import Grouping
from .values import Categorical, logical
from .vectors import ExactNumbers, Vector

if TYPE_CHECKING:
    import pyarrow as pa

_REALS = (Real, Decimal, np.bool_)
# From this many rows on, Python strings are worth coding by their bytes.
MANY_ROWS = 50_000
# Above this many labels, looking at their bytes is faster than visiting each.
_MANY_LABELS = 1_000


def unusable(name: str, holds: object) -> LmmError:
    """The error for a column of a type that is neither numbers nor labels."""
    return LmmError(f"{name!r} holds values of type {holds}. Convert it to real numbers or to text labels.")


def from_numpy(array: NDArray[Any], name: str) -> Vector:
    """A vector of any dtype. `name` is for messages."""
    if array.ndim != 1:
        if array.shape[1:] != (1,):
            raise LmmError(f"{name!r} must be a vector with one value a row, but has shape {array.shape}.")
        array = array[:, 0]
    kind = array.dtype.kind
    if kind in "fiu":
        return array
    if kind == "b":
        return logical(array)
    if kind in "mM":
        return from_times(pd.Series(array))
    if kind in "OUST":
        return from_objects(
            np.char.decode(array, "utf-8", "backslashreplace") if kind == "S" else array, name
        )
    raise unusable(name, array.dtype)


def with_gaps(values: NDArray[Any], missing: Mask) -> Vector:
    """Integers or booleans, of which some may be missing."""
    if values.dtype.kind == "b":
        return logical(values, missing)
    return ExactNumbers(values, missing) if missing.any() else values


def from_times(values: Labels | pd.Series | pd.Index) -> Categorical:
    """Dates, durations, periods or times of day, all of one kind."""
    codes, levels = pd.factorize(values, sort=True)
    return Categorical(codes.astype(np.int32), object_array(list(levels)), "time")


def from_objects(array: Labels, name: str) -> Vector:
    """Python's objects, by what they turn out to be."""
    array = array.astype(object, copy=False)
    if len(array) >= MANY_ROWS and (coded := Grouping.from_strings(array)):
        grouping, first_rows = coded
        return without_blanks(
            Categorical(grouping.codes, array[first_rows], "text", in_order=False, complete=True)
        )
    holds = pd.api.types.infer_dtype(array, skipna=True)
    if holds == "string" and len(array) >= MANY_ROWS and "pyarrow" in sys.modules:
        pyarrow = sys.modules["pyarrow"]
        # Python's strings may hold what UTF-8 cannot; the general route below takes them.
        with suppress(UnicodeError, pyarrow.ArrowException):
            return from_strings(pyarrow.array(array, pyarrow.large_string(), from_pandas=True))
    missing = pd.isna(array)
    if holds == "boolean":
        return logical(np.where(missing, False, array).astype(bool), missing)
    if holds in ("floating", "empty"):
        return np.where(missing, np.nan, array).astype(np.float64)
    if holds in ("integer", "integer-na"):
        with suppress(OverflowError):
            return with_gaps(np.where(missing, 0, array).astype(np.int64), missing)
    if holds == "complex":
        raise unusable(name, holds)
    types = {str} if holds == "string" else set(map(type, array[~missing]))
    if all(issubclass(each, TIME_TYPES) for each in types):
        return _times_from_objects(array, missing, name, are_mixed=len(types) > 1)
    if all(issubclass(each, _REALS) for each in types):
        numbers = np.where(missing, 0, array)
        with suppress(OverflowError):  # Integers beyond the range of a float can only be labels.
            numbers.astype(np.float64)
            return ExactNumbers(numbers, missing)
    return _labels_from_objects(np.where(missing, "", array).tolist(), name, all_text=holds == "string")


def _times_from_objects(array: Labels, missing: Mask, name: str, *, are_mixed: bool) -> Categorical:
    codes, distinct = code_objects(array[~missing].tolist())
    if len(kinds := sorted({str(kind_of_time(label)) for label in distinct})) > 1:
        raise LmmError(f"{name!r} holds both {kinds[0]} and {kinds[1]}. Convert the column to one type.")
    labels = object_array(distinct)
    levels = from_times(object_array(canonical_list(labels)) if are_mixed else labels)
    by_row = np.full(len(array), -1, np.int32)
    by_row[~missing] = levels.codes[codes]
    return replace(levels, codes=by_row)


def _labels_from_objects(items: list[Hashable], name: str, *, all_text: bool) -> Categorical:
    try:
        codes, distinct = code_objects(items)
    except TypeError:
        raise unusable(name, "list, or another container") from None
    labels = distinct if all_text else [str(label) for label in distinct]
    if not all_text and len(set(labels)) < len(labels):
        given = set(distinct)
        twins = [label for label in distinct if not isinstance(label, str) and str(label) in given]
        raise LmmError(
            f"{name!r} holds the same label both as text and as another type: {listing(twins)} and "
            f"{show(str(twins[0]) if twins else '')}. Convert the column to one type, as with .astype(str)."
        )
    return without_blanks(Categorical(codes, object_array(labels), "text", in_order=False, complete=True))


def from_strings(array: pa.Array, threads: int | None = 1) -> Categorical:
    """An Arrow array of `string` or `large_string`."""
    codes, distinct = code_strings(array, threads)
    levels = distinct.to_numpy(zero_copy_only=False)
    factor = Categorical(codes, levels, "text", in_order=False, complete=not array.null_count)
    return factor if len(levels) > _MANY_LABELS and _all_begin_visibly(distinct) else without_blanks(factor)


def code_strings(array: pa.Array, threads: int | None = 1) -> tuple[Codes, pa.Array]:
    """Codes (-1 for null) and the distinct strings in order of appearance."""
    if array.null_count or not len(array):
        encoded = array.dictionary_encode()
        return encoded.indices.fill_null(-1).to_numpy().astype(np.int32), encoded.dictionary
    grouping, first_rows = Grouping.from_text(*_offsets_and_bytes(array), threads)
    return grouping.codes, array.take(first_rows)


def _offsets_and_bytes(array: pa.Array) -> tuple[NDArray[np.integer[Any]], NDArray[np.uint8]]:
    _, offset_buffer, text = array.buffers()
    width = np.dtype(np.int64 if str(array.type) == "large_string" else np.int32)
    offsets = np.frombuffer(offset_buffer, width, len(array) + 1, array.offset * width.itemsize)
    return offsets, np.frombuffer(b"" if text is None else text, np.uint8)


def _all_begin_visibly(array: pa.Array) -> bool:
    """With an ASCII character that is no space, so that none is blank."""
    offsets, text = _offsets_and_bytes(array)
    # As signed bytes, those beyond ASCII are negative.
    return bool(np.diff(offsets).all() and text[offsets[:-1]].view(np.int8).min() > ord(" "))


def without_blanks(factor: Categorical) -> Categorical:
    """An empty cell often arrives as "" or as spaces. It is missing, not a level."""
    if factor.levels.dtype != object:
        return factor
    labels = factor.levels.tolist()
    if factor.origin == "text" and all(map(str.strip, labels)):
        return factor
    filled = [not isinstance(label, str) or bool(label.strip()) for label in labels]
    return factor if all(filled) else factor.select(np.flatnonzero(filled))
