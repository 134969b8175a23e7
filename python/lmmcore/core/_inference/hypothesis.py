"""A linear hypothesis about the fixed effects, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import check_magnitudes, real_array
from ..._common.types import Floats
from ..._errors import LmmError
from .._compiled import Compiled
from .estimable import is_estimable, read_contrasts


class Hypothesis(NamedTuple):
    """L coef = values, with independent, estimable rows."""

    L: Floats
    values: Floats


def read_contrast(compiled: Compiled, contrast: ArrayLike, values: ArrayLike) -> Hypothesis:
    """Private copies of a caller's L and values."""
    L = read_contrasts(compiled, contrast, "contrast").copy()
    if not L.size:
        raise LmmError(f"contrast has shape {L.shape}, so there is nothing to test.")
    check_magnitudes(np.abs(L).max(axis=1), "The contrast")
    if not is_estimable(compiled, L).all():
        aliased = np.flatnonzero(compiled.aliased()).tolist()
        raise LmmError(f"The contrast is not estimable: it depends on the aliased columns {aliased}.")
    require_independent(L)
    return Hypothesis(L, read_values(values, len(L)))


def require_independent(L: Floats) -> None:
    """Whatever the units of the rows and of the columns."""
    if len(L) and (not L.size or np.linalg.matrix_rank(_scaled(_scaled(L).T)) < len(L)):
        raise LmmError(
            "The rows of the contrast are not independent. Leave out those that are zero or repeat others."
        )


def read_values(given: ArrayLike, num_rows: int) -> Floats:
    """The right side of a hypothesis."""
    values = real_array(given, "values").astype(np.float64)
    if values.shape not in ((), (num_rows,)) or not np.isfinite(values).all():
        raise LmmError(
            f"values must be one finite number, or one for each of the contrast's {num_rows} rows."
        )
    return np.full(num_rows, values)


def _scaled(matrix: Floats) -> Floats:
    """With 1 for the largest size in each column."""
    sizes = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(sizes > 0, sizes, 1))


@dataclass(frozen=True, kw_only=True)
class ContrastTests:
    """One hypothesis, tested for each response of `fit_many`. From `Solution.test`, a field is one number.

    Attributes:
        F: The F statistics.
        df_num: The rank of the hypothesis.
        df_den: The denominator's degrees of freedom, which are also those of `t`.
        p: The p-values.
        estimate: For a hypothesis of one row, the contrast less its hypothesised value; otherwise None.
        se: Its standard errors, or None.
        t: Its t statistics, or None.
    """

    F: Floats
    df_num: int
    df_den: Floats
    p: Floats
    estimate: Floats | None
    se: Floats | None
    t: Floats | None
