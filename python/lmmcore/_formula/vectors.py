"""One column from NumPy, pandas, polars, Arrow or a list, as numbers or as a factor."""

from __future__ import annotations

import sys
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import LmmError
from .._wording import listing, show
from ..core._arrays import code_integers, snapshot
from .strings import MANY_ROWS, code_strings
from .values import Factor, Labels, Mask, Numbers, logical, object_array

_REAL_OBJECTS = ("floating", "mixed-integer-float", "decimal", "empty")
_REALS = (Real, Decimal, np.bool_)


class Gappy(NamedTuple):
    """Integers with missing entries. Large identifiers would not survive as floats."""

    values: NDArray[Any]
    missing: Mask


# An array or a Gappy holds real numbers and may still be the caller's memory. A Factor never is.
Vector = NDArray[Any] | Gappy | Factor


def library_of(value: object) -> str:
    """The top-level package that defines the type of `value`."""
    return type(value).__module__.partition(".")[0]


def length(vector: Vector) -> int:
    """The number of rows."""
    if isinstance(vector, np.ndarray):
        return len(vector)
    return len(vector.codes if isinstance(vector, Factor) else vector.values)


def read_vector(values: Any, name: str) -> Vector:
    """Any supported column in one of three forms. `name` is for messages."""
    if type(values) is np.ndarray:
        return _from_numpy(values, name)
    if isinstance(values, pd.Series | pd.Index):
        values = values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return _from_pandas(values, name)
    if library_of(values) == "polars" and hasattr(values, "null_count") and hasattr(values, "dtype"):
        return _from_polars(values, name)
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values, name)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, list | tuple | range):
        return _from_objects(object_array(values), name)
    array = np.asarray(values)
    if not array.ndim:
        raise LmmError(f"{name!r} is a {type(values).__name__}. Give an array or a list with a value a row.")
    return _from_numpy(array, name)


def to_numbers(vector: NDArray[Any] | Gappy, threads: int | None = None) -> Numbers:
    """A private float64 copy."""
    if isinstance(vector, Gappy):
        columns, _ = snapshot([vector.values], threads)
        columns[0][vector.missing] = np.nan
        return Numbers(columns, False)
    columns, finite = snapshot([vector], threads)
    return Numbers(columns, finite[0])


def to_factor(vector: Vector, threads: int | None = None) -> Factor:
    """Any column as labels. Numbers sort by value, and whole ones are labelled as integers."""
    if isinstance(vector, Factor):
        return vector
    if isinstance(vector, Gappy):
        present = to_factor(vector.values[~vector.missing], threads)
        codes = np.full(len(vector.values), -1, np.int32)
        codes[~vector.missing] = present.codes
        return Factor(codes, present.levels, "number")
    if vector.dtype.kind == "f":
        missing = np.isnan(vector)
        if missing.any():
            return to_factor(Gappy(vector, missing), threads)
        if (np.abs(vector) < 2.0**63).all() and np.array_equal(whole := vector.astype(np.int64), vector):
            vector = whole
    if vector.size and vector.dtype.kind != "f" and (vector.dtype != np.uint64 or vector.max() < 2**63):
        grouping, integers = code_integers(vector, threads)
        return Factor(grouping.codes, integers, "number", complete=True)
    levels, inverse = np.unique(vector, return_inverse=True)
    return Factor(inverse.astype(np.int32), levels, "number", complete=True)


def _unusable(name: str, holds: object) -> LmmError:
    return LmmError(f"{name!r} holds values of type {holds}. Convert it to real numbers or to text labels.")


def _from_numpy(array: NDArray[Any], name: str) -> Vector:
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
        return _times(pd.Series(array))
    if kind in "OUST":
        return _from_objects(array.astype(str if kind == "S" else object, copy=False), name)
    raise _unusable(name, array.dtype)


def _from_pandas(array: Any, name: str) -> Vector:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories
        labels = levels.to_numpy(copy=True) if levels.dtype.kind in "fiub" else object_array(levels.tolist())
        return _without_blanks(Factor(array.codes.astype(np.int32), labels, "declared"))
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return _from_arrow(array.__arrow_array__(), name)
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return _with_gaps(array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna())
    if isinstance(array, pd.arrays.FloatingArray):
        return _from_numpy(array.to_numpy(np.float64, na_value=np.nan), name)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return _times(array)
    return _from_numpy(np.asarray(array), name)


def _from_arrow(array: Any, name: str) -> Vector:
    import pyarrow as pa

    if str(array.type) == "string_view":
        array = array.cast(pa.large_string())
    if pa.types.is_dictionary(array.type):
        return _from_pandas(array.to_pandas().array, name)
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        codes, levels = code_strings(array)
        return _without_blanks(Factor(codes, levels, "text", in_order=False, complete=not array.null_count))
    if array.null_count and (pa.types.is_integer(array.type) or pa.types.is_boolean(array.type)):
        filled = array.fill_null(False if pa.types.is_boolean(array.type) else 0)
        return _with_gaps(*(part.to_numpy(zero_copy_only=False) for part in (filled, array.is_null())))
    if pa.types.is_nested(array.type):
        raise _unusable(name, array.type)
    if pa.types.is_timestamp(array.type):
        return _times(array.to_pandas())
    return _from_numpy(array.to_numpy(zero_copy_only=False), name)


def _from_polars(series: Any, name: str) -> Vector:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int32).fill_null(-1).to_numpy().copy()
        return _without_blanks(Factor(codes, object_array(dtype.categories.to_list()), "declared"))
    if dtype == polars.Categorical:
        # It declares a factor, but no order of levels.
        return replace(to_factor(_from_polars(series.cast(polars.String), name)), origin="declared")
    if dtype == polars.String and "pyarrow" in sys.modules:
        return _from_arrow(series.to_arrow(), name)
    if dtype.is_nested():
        raise _unusable(name, dtype)
    if series.null_count() and (dtype.is_integer() or dtype == polars.Boolean):
        return _with_gaps(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Datetime and dtype.time_zone:
        return _times(pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone))
    return _from_numpy(series.to_numpy(), name)


def _with_gaps(values: NDArray[Any], missing: Mask) -> Vector:
    if values.dtype.kind == "b":
        return logical(values, missing)
    return Gappy(values, missing) if missing.any() else values


def _times(values: Any) -> Factor:
    codes, levels = pd.factorize(values, sort=True)
    return Factor(codes.astype(np.int32), object_array(list(levels)), "time")


def _from_objects(array: Labels, name: str) -> Vector:
    array = array.astype(object, copy=False)
    holds = pd.api.types.infer_dtype(array, skipna=True)
    if holds == "string" and len(array) >= MANY_ROWS and "pyarrow" in sys.modules:
        pyarrow = sys.modules["pyarrow"]
        try:
            return _from_arrow(pyarrow.array(array, pyarrow.large_string(), from_pandas=True), name)
        except (UnicodeError, pyarrow.ArrowException):
            pass  # Python's strings may hold what UTF-8 cannot; the general route below takes them.
    missing = pd.isna(array)
    is_mixed = holds in ("mixed", "mixed-integer")
    if holds in _REAL_OBJECTS or (is_mixed and all(isinstance(item, _REALS) for item in array[~missing])):
        return np.where(missing, np.nan, array).astype(np.float64)
    if holds == "boolean":
        return logical(np.where(missing, False, array).astype(bool), missing)
    if holds in ("integer", "integer-na"):
        try:
            return _with_gaps(np.where(missing, 0, array).astype(np.int64), missing)
        except OverflowError:
            pass  # Identifiers beyond 64 bits are labels.
    if holds == "complex":
        raise _unusable(name, holds)
    if holds in ("datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period"):
        return _times(array)
    return _labels_from_objects(np.where(missing, "", array).tolist(), name, all_text=holds == "string")


def _labels_from_objects(items: list[Any], name: str, *, all_text: bool) -> Factor:
    try:
        positions = {label: position for position, label in enumerate(dict.fromkeys(items))}
    except TypeError:
        raise _unusable(name, "list, or another container") from None
    codes = np.fromiter(map(positions.__getitem__, items), np.int32, len(items))
    labels = list(positions) if all_text else [str(label) for label in positions]
    if not all_text and len(set(labels)) < len(labels):
        twins = [label for label in positions if not isinstance(label, str) and str(label) in positions]
        raise LmmError(
            f"{name!r} holds the same label both as text and as another type: {listing(twins)} and "
            f"{show(str(twins[0]) if twins else '')}. Convert the column to one type, as with .astype(str)."
        )
    return _without_blanks(Factor(codes, object_array(labels), "text", in_order=False, complete=True))


def _without_blanks(factor: Factor) -> Factor:
    """An empty cell often arrives as "" or as spaces. It is missing, not a level."""
    if factor.levels.dtype != object:
        return factor
    labels = factor.levels.tolist()
    if factor.origin == "text" and all(map(str.strip, labels)):
        return factor
    filled = [not isinstance(label, str) or bool(label.strip()) for label in labels]
    return factor if all(filled) else factor.select(np.flatnonzero(filled))
