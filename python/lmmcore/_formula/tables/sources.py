"""Tables that are not in memory yet: lazy frames, relations and Arrow streams.

A stream can be read only once, and a query may give its rows in another order each time. So a call that reads
a table more than once `collected` it first.
"""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import pandas as pd

from ..._errors import LmmError
from .libraries import ColumnLike, library_of

Data = TypeVar("Data")


class ArrowStream(Protocol):
    """The Arrow C stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class Collected(NamedTuple):
    """The names of all of a source's columns, and those that were read, by their positions."""

    names: list[str]
    columns: dict[int, ColumnLike]
    num_rows: int


def _kind(data: object) -> str | None:
    """None for what is in memory, or is no table."""
    if isinstance(data, pd.DataFrame | dict | Collected):
        return None
    library = library_of(data).lstrip("_")
    if library == "polars" and hasattr(data, "collect_schema"):
        return None if hasattr(data, "get_columns") else "lazy frame"
    if library == "pyarrow" and hasattr(data, "column_names"):
        return None
    if library == "pyarrow" and hasattr(data, "scanner"):
        return "dataset"
    if not hasattr(type(data), "__arrow_c_stream__"):
        return None
    return "relation" if library == "duckdb" else "stream"


def opened(data: Any) -> Any:
    """The same table, in a form whose `column_names` can be asked for without using it up."""
    return _reader(data) if _kind(data) == "stream" else data


def _reader(data: ArrowStream) -> Any:
    """pyarrow's reader of batches; without pyarrow, a polars frame."""
    has_pyarrow = importlib.util.find_spec("pyarrow") is not None
    if not has_pyarrow and importlib.util.find_spec("polars") is None:
        raise LmmError(f"Reading a {type(data).__name__} needs pyarrow or polars. Install one of them.")
    if not has_pyarrow:
        import polars as pl

        # An earlier polars reads the first batch alone, without a word.
        if tuple(map(int, pl.__version__.split(".")[:2])) < (1, 12):
            raise LmmError(f"Reading a {type(data).__name__} needs pyarrow, or polars 1.12 or later.")
        return pl.DataFrame(data)
    import pyarrow as pa

    if not hasattr(pa.RecordBatchReader, "from_stream"):
        raise LmmError(f"Reading a {type(data).__name__} needs pyarrow 15 or later. Upgrade it.")
    try:
        return data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid as error:
        raise LmmError(
            f"The data must be a table, but this {type(data).__name__} is not one: {error}"
        ) from None


def column_names(data: Any) -> list[str]:
    """Of a table in memory, a Dask frame, or an `opened` source."""
    kind = _kind(data)
    if kind == "lazy frame":
        return list(data.collect_schema().names())
    if kind in ("stream", "dataset") or (library_of(data) == "pyarrow" and hasattr(data, "schema")):
        return list(data.schema.names)
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise not_a_table(data)
    return [str(name) for name in (data if isinstance(data, Mapping) else data.columns)]


def not_a_table(data: object) -> LmmError:
    """The error for data of any other type."""
    return LmmError(
        "The data must be a pandas, polars or Arrow table, a lazy frame, an Arrow stream or a dict of "
        f"columns, not a {type(data).__name__}."
    )


def collected(data: Data, wanted: Iterable[object]) -> Data | Collected:
    """A table in memory as it is. Of any other, the columns whose names are among `wanted`."""
    if _kind(data) is None:
        return data
    source = opened(data)
    if (kind := _kind(source)) is None:
        return source  # type: ignore[no-any-return]
    names, chosen = column_names(source), {name for name in wanted if isinstance(name, str)}
    if not names:
        raise LmmError("The data has no columns.")
    # One column at least, to count the rows.
    positions = [position for position, name in enumerate(names) if name in chosen] or [0]
    if kind == "lazy frame":  # By position, as polars takes some names for patterns.
        columns = source.select(sys.modules["polars"].nth(positions)).collect().get_columns()
    elif kind == "dataset":
        columns = source.to_table(columns=[names[position] for position in positions]).columns
    elif kind == "relation":
        selected = source.project(", ".join(f"#{position + 1}" for position in positions))
        columns = _read_stream(_reader(selected), range(len(positions)))
    else:
        columns = _read_stream(source, positions)
        if library_of(data) == "pyarrow" and not columns[0].num_chunks:
            raise LmmError(
                f"The {type(data).__name__} gave no rows. It can be read only once, so make a new one, or "
                "keep its rows with .read_all()."
            )
    return Collected(names, dict(zip(positions, columns, strict=True)), len(columns[0]))


def _read_stream(reader: Any, positions: Iterable[int]) -> list[Any]:
    if _kind(reader) is None:  # polars has read it.
        return list(reader.get_columns())
    import pyarrow as pa

    chunks: dict[int, list[pa.Array]] = {position: [] for position in positions}
    for batch in reader:
        for position, own in chunks.items():
            # A batch's columns are freed together, so those that are kept are copied out.
            column = batch.column(position)
            own.append(column if len(chunks) == batch.num_columns else pa.concat_arrays([column]))
    return [pa.chunked_array(own, reader.schema.field(position).type) for position, own in chunks.items()]
