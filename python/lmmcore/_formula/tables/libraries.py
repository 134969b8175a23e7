"""One column from NumPy, pandas, polars, Arrow or a list, as a vector."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import LmmError
from ..._labels import object_array
from .arrays import from_numpy, from_objects, from_strings, from_times, unusable, with_gaps, without_blanks
from .values import Categorical, Ordering
from .vectors import Vector, to_factor

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

ColumnLike: TypeAlias = "NDArray[Any] | Sequence[object] | pd.Series | pl.Series | pa.Array | pa.ChunkedArray"

_FEW_CATEGORIES = 200


def library_of(value: object) -> str:
    """The top-level package that defines the type of `value`."""
    return type(value).__module__.partition(".")[0]


def read_vector(values: ColumnLike, name: str, threads: int | None = 1) -> Vector:
    """Any supported column in one of three forms. `name` is for messages."""
    if type(values) is np.ndarray:
        return values if values.ndim == 1 and values.dtype.kind in "fiu" else from_numpy(values, name)
    if isinstance(values, pd.Series | pd.Index):
        values = values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return _from_pandas(values, name, threads)
    if library_of(values) == "polars" and hasattr(values, "null_count") and hasattr(values, "dtype"):
        return _from_polars(values, name, threads)
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values, name, threads)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, list | tuple | range):
        return from_objects(object_array(values), name)
    array = np.asarray(values)
    if not array.ndim:
        raise LmmError(f"{name!r} is a {type(values).__name__}. Give an array or a list with a value a row.")
    return from_numpy(array, name)


def without_spare_categories(column: Any, num_rows: int) -> ColumnLike:
    """A few rows of a large table keep all its categories, which take far longer to read than the rows."""
    most, dtype = max(num_rows, _FEW_CATEGORIES), getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        if len(dtype.categories) > most and not isinstance(column, pd.Index):
            return getattr(column, "cat", column).remove_unused_categories()
    elif library_of(column) == "polars" and dtype == sys.modules["polars"].Enum:
        if len(column.dtype.categories) > most:
            return column.cast(sys.modules["polars"].Categorical)
    elif library_of(column) == "pyarrow":
        chunks = getattr(column, "chunks", [column])
        if any(len(getattr(chunk, "dictionary", ())) > most for chunk in chunks):
            return column.cast(column.type.value_type).dictionary_encode()
    return column


def _from_pandas(array: pd.api.extensions.ExtensionArray, name: str, threads: int | None) -> Vector:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _declared(array.codes, dtype.categories, "stated" if dtype.ordered else "listed")
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return _from_arrow(array.__arrow_array__(), name, threads)
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return with_gaps(array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna())
    if isinstance(array, pd.arrays.FloatingArray):
        return from_numpy(array.to_numpy(np.float64, na_value=np.nan), name)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return from_times(array)
    return from_numpy(np.asarray(array), name)


def _declared(codes: NDArray[np.integer[Any]], levels: pd.Index, ordering: Ordering) -> Categorical:
    labels = levels.to_numpy(copy=True) if levels.dtype.kind in "fiub" else object_array(levels.tolist())
    return without_blanks(Categorical(codes.astype(np.int32), labels, "declared", ordering=ordering))


def _from_arrow(array: pa.Array | pa.ChunkedArray, name: str, threads: int | None) -> Vector:
    import pyarrow as pa

    try:
        return _from_arrow_chunks(
            pa.chunked_array([array]) if isinstance(array, pa.Array) else array, name, threads
        )
    except MemoryError:
        raise
    except (pa.ArrowException, OverflowError) as error:
        raise unusable(name, f"{array.type} that cannot be read ({error})") from None


def _from_arrow_dictionary(array: pa.ChunkedArray) -> Categorical:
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


def _from_arrow_chunks(array: pa.ChunkedArray, name: str, threads: int | None) -> Vector:
    import pyarrow as pa

    if pa.types.is_run_end_encoded(array.type):
        from pyarrow import compute

        array = compute.run_end_decode(array)
    if pa.types.is_dictionary(array.type):
        if pa.types.is_nested(array.type.value_type):
            raise unusable(name, array.type)
        return _from_arrow_dictionary(array)
    if getattr(array.type, "extension_name", None) == "arrow.uuid":
        return from_objects(object_array(array.to_pylist()), name)
    if getattr(array.type, "extension_name", None) == "pandas.period":
        return from_times(array.to_pandas())
    # The 32-bit offsets of `string` and `binary` end at 2 GB, which chunks may exceed together.
    if str(array.type) == "string_view" or (array.type == pa.string() and array.num_chunks > 1):
        array = array.cast(pa.large_string())
    elif array.type == pa.binary():
        array = array.cast(pa.large_binary())
    array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        return from_strings(array, threads)
    if array.null_count and (pa.types.is_integer(array.type) or pa.types.is_boolean(array.type)):
        filled = array.fill_null(False if pa.types.is_boolean(array.type) else 0)
        return with_gaps(*(part.to_numpy(zero_copy_only=False) for part in (filled, array.is_null())))
    if pa.types.is_nested(array.type):
        raise unusable(name, array.type)
    if pa.types.is_timestamp(array.type):
        return from_times(array.to_pandas())
    return from_numpy(array.to_numpy(zero_copy_only=False), name)


def _from_polars(series: Any, name: str, threads: int | None) -> Vector:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
        return _declared(codes, pd.Index(dtype.categories.to_list(), dtype=object), "stated")
    if dtype == polars.Categorical:
        text = to_factor(_from_polars(series.cast(polars.String), name, threads))
        return replace(text, origin="declared", ordering="arbitrary")
    if dtype == polars.String and "pyarrow" in sys.modules:
        return _from_arrow(series.to_arrow(), name, threads)
    if dtype.is_nested():
        raise unusable(name, dtype)
    if dtype == polars.Decimal or str(dtype) in ("Int128", "UInt128"):  # NumPy has no type for them.
        return from_objects(object_array(series.to_list()), name)
    if dtype == polars.Time and (series.to_physical() % 1000 != 0).any():
        raise unusable(name, "Time with nanoseconds, which Python's times of day lack")
    if series.null_count() and (dtype.is_integer() or dtype == polars.Boolean):
        return with_gaps(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Datetime and dtype.time_zone:
        return from_times(pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone))
    return from_numpy(series.to_numpy(), name)
