"""A matrix of responses, read a block of columns at a time so that it is never copied whole."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import real_array
from ..._common.types import Floats, Sliceable
from ..._errors import LmmError


class Responses:
    """Anything with a 2-D shape and slices: an array, a memory map, a data frame, an HDF5 or Zarr array."""

    def __init__(self, Y: Sliceable | ArrayLike) -> None:
        if hasattr(Y, "tocsr"):
            raise LmmError("Y is a sparse matrix. Give a dense one, with NaN for what is missing.")
        self._Y: Any = Y if hasattr(Y, "shape") and not isinstance(Y, memoryview) else real_array(Y, "Y")
        shape = tuple(self._Y.shape)
        if len(shape) != 2 or not shape[1]:
            raise LmmError(
                f"Y has shape {shape}. Give a matrix with a row for each observation and a column for each "
                "response."
            )
        self.num_rows: int = shape[0]
        self.count: int = shape[1]

    def require_rows(self, *allowed: int) -> None:
        """Refuse any other number of rows."""
        if self.num_rows not in allowed:
            wanted = " or ".join(f"{number:,}" for number in dict.fromkeys(allowed))
            advice = " It may need transposing." if self.count in allowed else ""
            raise LmmError(f"Y has {self.num_rows:,} rows, but the model has {wanted}.{advice}")

    def __call__(self, block: slice) -> Floats:
        """A new array with a row for each response of the block, and NaN for what is missing."""
        Y = self._Y
        if hasattr(Y, "iloc"):
            part = Y.iloc[:, block]
            for name, dtype in part.dtypes.items():
                if dtype.kind not in "fiub":
                    raise LmmError(f"Y must hold real numbers, but its column {name!r} has type {dtype}.")
            part = part.to_numpy(np.float64, na_value=np.nan)
        elif hasattr(Y, "column_names"):
            part = np.column_stack([np.asarray(Y.column(j)) for j in range(block.start, block.stop)])
        else:
            part = Y[:, block]
        if np.ma.isMaskedArray(part):
            part = np.where(part.mask, np.nan, real_array(part.data, "Y"))
        return np.array(real_array(part, "Y").T, np.float64, order="C")
