"""Level codes for an Arrow array of text, in order of appearance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._common.types import Codes
from ..._labels import Labels
from ...core import Grouping

if TYPE_CHECKING:
    import pyarrow as pa

# From this many rows on, Python strings are worth converting to Arrow.
MANY_ROWS = 50_000


def code_strings(array: pa.Array) -> tuple[Codes, Labels]:
    """Codes (-1 for null) and the distinct strings of a `string` or `large_string` array."""
    if array.null_count or not len(array):
        encoded = array.dictionary_encode()
        codes = encoded.indices.fill_null(-1).to_numpy().astype(np.int32)
        return codes, encoded.dictionary.to_numpy(zero_copy_only=False)
    _, offset_buffer, text = array.buffers()
    width = np.dtype(np.int64 if str(array.type) == "large_string" else np.int32)
    offsets = np.frombuffer(offset_buffer, width, len(array) + 1, array.offset * width.itemsize)
    grouping, first_rows = Grouping.from_text(offsets, np.frombuffer(b"" if text is None else text, np.uint8))
    codes = grouping.codes
    return codes, array.take(first_rows).to_numpy(zero_copy_only=False)
