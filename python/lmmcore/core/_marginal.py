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
    distances_of_all: tuple[float, float, bool] | None = None  # `distances`, where these rows are an outline

    def steps(self) -> Floats:
        """The distances in time between neighbours in a group."""
        assert self.times is not None and self.groups is not None
        order = np.lexsort((self.times, self.groups))
        return np.asarray(np.diff(self.times[order])[np.diff(self.groups[order]) == 0])

    def distances(self) -> tuple[float, float, bool]:
        """For "ar1": the core's unit of distance, the median step, and whether rho may be negative."""
        if self.distances_of_all is not None:
            return self.distances_of_all
        steps = self.steps()
        are_whole = bool((steps % 1 == 0).all() and steps.max() < 2.0**62)
        unit = float(np.gcd.reduce(steps.astype(np.int64)) if are_whole else steps.min())
        return unit, float(np.sort(steps)[len(steps) // 2]), are_whole and unit % 2 == 1
