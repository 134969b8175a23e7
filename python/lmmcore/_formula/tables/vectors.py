"""One column from NumPy, pandas, polars, Arrow or a list, as numbers or as a factor."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import LmmError
from ..._labels import TIME_TYPES, Labels, as_index, canonical_list, code_objects, kind_of_time, object_array
from ..._wording import listing, show
from ...core._arrays import code_integers, snapshot
from .strings import MANY_ROWS, code_strings
from .values import Factor, Mask, Numbers, Ordering, logical

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

ColumnLike: TypeAlias = "NDArray[Any] | Sequence[object] | pd.Series | pl.Series | pa.Array | pa.ChunkedArray"

_REALS = (Real, Decimal, np.bool_)


class Gappy(NamedTuple):
    """Numbers that as floats might merge: integers with missing entries, or objects such as decimals."""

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


def read_vector(values: ColumnLike, name: str) -> Vector:
    """Any supported column in one of three forms. `name` is for messages."""
    if type(values) is np.ndarray:
        return values if values.ndim == 1 and values.dtype.kind in "fiu" else _from_numpy(values, name)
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
    kind = vector.dtype.kind
    if kind == "O":
        return _exact_factor(vector, threads)
    if kind == "f":
        if (missing := np.isnan(vector)).any():
            return to_factor(Gappy(vector, missing), threads)
        if (np.abs(vector) < 2.0**63).all() and np.array_equal(whole := vector.astype(np.int64), vector):
            vector, kind = whole, "i"
    if vector.size and (kind == "i" or (kind == "u" and int(vector.max()) < 2**63)):
        grouping, integers = code_integers(vector, threads)
        return Factor(grouping.codes, integers, "number", complete=True)
    levels, inverse = np.unique(vector, return_inverse=True)
    return Factor(inverse.astype(np.int32), levels, "number", complete=True)


def _exact_factor(numbers: Labels, threads: int | None) -> Factor:
    """The labels are of a NumPy type if one holds them all exactly."""
    codes, distinct = code_objects(numbers.tolist())
    exact = canonical_list(object_array(distinct))
    if (index := as_index(exact)).dtype != object:
        factor = to_factor(index.to_numpy(), threads)
        return replace(factor, codes=factor.codes[codes])
    levels, inverse = np.unique(object_array(exact), return_inverse=True)
    return Factor(inverse.astype(np.int32)[codes], levels, "number", complete=True)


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
        return _from_objects(
            np.char.decode(array, "utf-8", "backslashreplace") if kind == "S" else array, name
        )
    raise _unusable(name, array.dtype)


def _from_pandas(array: pd.api.extensions.ExtensionArray, name: str) -> Vector:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _declared(array.codes, dtype.categories, "stated" if dtype.ordered else "listed")
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return _from_arrow(array.__arrow_array__(), name)
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return _with_gaps(array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna())
    if isinstance(array, pd.arrays.FloatingArray):
        return _from_numpy(array.to_numpy(np.float64, na_value=np.nan), name)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return _times(array)
    return _from_numpy(np.asarray(array), name)


def _declared(codes: NDArray[np.integer[Any]], levels: pd.Index, ordering: Ordering) -> Factor:
    labels = levels.to_numpy(copy=True) if levels.dtype.kind in "fiub" else object_array(levels.tolist())
    return _without_blanks(Factor(codes.astype(np.int32), labels, "declared", ordering=ordering))


def _from_arrow(array: pa.Array | pa.ChunkedArray, name: str) -> Vector:
    import pyarrow as pa

    try:
        return _from_arrow_chunks(pa.chunked_array([array]) if isinstance(array, pa.Array) else array, name)
    except MemoryError:
        raise
    except (pa.ArrowException, OverflowError) as error:
        raise _unusable(name, f"{array.type} that cannot be read ({error})") from None


def _from_arrow_dictionary(array: pa.ChunkedArray) -> Factor:
    """Each chunk has a dictionary of its own, whose entries may repeat or be missing."""
    import pyarrow as pa

    dictionaries: list[pa.Array] = []
    places, start = [np.empty(0, np.int64)], 0
    for chunk in array.chunks:
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            start += len(dictionaries[-1]) if dictionaries else 0
            dictionaries.append(chunk.dictionary)
        indices = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        places.append(np.where(indices < 0, -1, start + indices))
    entries = pa.chunked_array(dictionaries, array.type.value_type).to_pandas(integer_object_nulls=True)
    codes, levels = pd.factorize(entries)
    ordering: Ordering = "stated" if array.type.ordered else "arbitrary"
    return _declared(np.append(codes, -1)[np.concatenate(places)], pd.Index(levels.tolist()), ordering)


def _from_arrow_chunks(array: pa.ChunkedArray, name: str) -> Vector:
    import pyarrow as pa

    if pa.types.is_run_end_encoded(array.type):
        from pyarrow import compute

        array = compute.run_end_decode(array)
    if pa.types.is_dictionary(array.type):
        if pa.types.is_nested(array.type.value_type):
            raise _unusable(name, array.type)
        return _from_arrow_dictionary(array)
    if getattr(array.type, "extension_name", None) == "arrow.uuid":
        return _from_objects(object_array(array.to_pylist()), name)
    if getattr(array.type, "extension_name", None) == "pandas.period":
        return _times(array.to_pandas())
    # The 32-bit offsets of `string` and `binary` end at 2 GB, which chunks may exceed together.
    if str(array.type) == "string_view" or (array.type == pa.string() and array.num_chunks > 1):
        array = array.cast(pa.large_string())
    elif array.type == pa.binary():
        array = array.cast(pa.large_binary())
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
        codes = series.to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
        return _declared(codes, pd.Index(dtype.categories.to_list(), dtype=object), "stated")
    if dtype == polars.Categorical:
        text = to_factor(_from_polars(series.cast(polars.String), name))
        return replace(text, origin="declared", ordering="arbitrary")
    if dtype == polars.String and "pyarrow" in sys.modules:
        return _from_arrow(series.to_arrow(), name)
    if dtype.is_nested():
        raise _unusable(name, dtype)
    if dtype == polars.Decimal or str(dtype) in ("Int128", "UInt128"):  # NumPy has no type for them.
        return _from_objects(object_array(series.to_list()), name)
    if dtype == polars.Time and (series.to_physical() % 1000 != 0).any():
        raise _unusable(name, "Time with nanoseconds, which Python's times of day lack")
    if series.null_count() and (dtype.is_integer() or dtype == polars.Boolean):
        return _with_gaps(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Datetime and dtype.time_zone:
        return _times(pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone))
    return _from_numpy(series.to_numpy(), name)


def _with_gaps(values: NDArray[Any], missing: Mask) -> Vector:
    if values.dtype.kind == "b":
        return logical(values, missing)
    return Gappy(values, missing) if missing.any() else values


def _times(values: ColumnLike) -> Factor:
    codes, levels = pd.factorize(values, sort=True)
    return Factor(codes.astype(np.int32), object_array(list(levels)), "time")


def _from_objects(array: Labels, name: str) -> Vector:
    array = array.astype(object, copy=False)
    holds = pd.api.types.infer_dtype(array, skipna=True)
    if holds == "string" and len(array) >= MANY_ROWS and "pyarrow" in sys.modules:
        pyarrow = sys.modules["pyarrow"]
        # Python's strings may hold what UTF-8 cannot; the general route below takes them.
        with suppress(UnicodeError, pyarrow.ArrowException):
            return _from_arrow(pyarrow.array(array, pyarrow.large_string(), from_pandas=True), name)
    missing = pd.isna(array)
    if holds == "boolean":
        return logical(np.where(missing, False, array).astype(bool), missing)
    if holds in ("floating", "empty"):
        return np.where(missing, np.nan, array).astype(np.float64)
    if holds in ("integer", "integer-na"):
        with suppress(OverflowError):
            return _with_gaps(np.where(missing, 0, array).astype(np.int64), missing)
    if holds == "complex":
        raise _unusable(name, holds)
    types = {str} if holds == "string" else set(map(type, array[~missing]))
    if all(issubclass(each, TIME_TYPES) for each in types):
        return _times_from_objects(array, missing, name, are_mixed=len(types) > 1)
    if all(issubclass(each, _REALS) for each in types):
        numbers = np.where(missing, 0, array)
        with suppress(OverflowError):  # Integers beyond the range of a float can only be labels.
            numbers.astype(np.float64)
            return Gappy(numbers, missing)
    return _labels_from_objects(np.where(missing, "", array).tolist(), name, all_text=holds == "string")


def _times_from_objects(array: Labels, missing: Mask, name: str, *, are_mixed: bool) -> Factor:
    codes, distinct = code_objects(array[~missing].tolist())
    if len(kinds := sorted({str(kind_of_time(label)) for label in distinct})) > 1:
        raise LmmError(f"{name!r} holds both {kinds[0]} and {kinds[1]}. Convert the column to one type.")
    labels = object_array(distinct)
    levels = _times(object_array(canonical_list(labels)) if are_mixed else labels)
    by_row = np.full(len(array), -1, np.int32)
    by_row[~missing] = levels.codes[codes]
    return replace(levels, codes=by_row)


def _labels_from_objects(items: list[Hashable], name: str, *, all_text: bool) -> Factor:
    try:
        codes, distinct = code_objects(items)
    except TypeError:
        raise _unusable(name, "list, or another container") from None
    labels = distinct if all_text else [str(label) for label in distinct]
    if not all_text and len(set(labels)) < len(labels):
        given = set(distinct)
        twins = [label for label in distinct if not isinstance(label, str) and str(label) in given]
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
