"""What makes a model's covariance a matter of dense blocks: structured residuals, and known covariances."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._columns import Codes, Floats


class Known(NamedTuple):
    """A checked covariance between a grouping's levels, in code order, as sorted sparse rows."""

    start: NDArray[np.int64]
    columns: Codes
    values: Floats

    def matrix(self) -> Any:
        """As a SciPy matrix."""
        from scipy import sparse

        return sparse.csr_matrix((self.values, self.columns, self.start), shape=(len(self.start) - 1,) * 2)


class Residual(NamedTuple):
    """Correlation within `groups`, and a variance for each of the `strata`. Either part may be absent."""

    structure: str = ""
    groups: Codes | None = None
    num_groups: int = 0
    times: Floats | None = None  # distinct within a group; for "toep" and "us" the visits' numbers
    num_visits: int = 0
    strata: Codes | None = None
    num_strata: int = 1
