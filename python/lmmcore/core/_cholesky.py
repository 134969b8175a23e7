"""The rank-revealing factorisation that finds aliased columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.checks import positive_number, real_array
from .._common.keywords import refuses_unknown
from .._common.types import Floats
from .._errors import LmmError
from . import _native
from ._memory import require_room


class PivotedCholesky(NamedTuple):
    """`A[np.ix_(pivots, pivots)]` is `factor @ factor.T`, with `rank` lower triangular columns.

    `pivots` lists the independent columns in their own order, and then the others.
    """

    factor: Floats
    pivots: NDArray[np.intp]
    rank: int


@refuses_unknown
def pivoted_cholesky(A: ArrayLike, *, tolerance: float = 1e-11) -> PivotedCholesky:
    """Factorise a positive semi-definite matrix, keeping the earliest independent columns.

    A column is dependent when its pivot is at most `tolerance` times the size of the terms that
    cancelled in it, so the answer does not depend on the columns' units.

    >>> pivoted_cholesky([[1, 2, 0], [2, 4, 0], [0, 0, 9]]).pivots.tolist()
    [0, 2, 1]
    """
    given = real_array(A, "A")
    require_room(
        5 * given.size, f"The factorisation of a matrix of shape {given.shape}", "Use a smaller one."
    )
    matrix = given.astype(np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise LmmError(f"A must be a finite square matrix; its shape is {matrix.shape}.")
    upper, kept = _native.pivoted_cholesky(matrix, positive_number(tolerance, "tolerance"))
    size = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(all="ignore"):
        is_close = np.abs(upper.T @ upper - matrix) <= (1e-5 + 10 * tolerance**0.5) * np.outer(size, size)
    if not is_close.all():
        raise LmmError("A is not symmetric and positive semi-definite.")
    pivots = np.array([*kept, *sorted(set(range(len(matrix))) - set(kept))], dtype=np.intp)
    return PivotedCholesky(upper.T[pivots], pivots, len(kept))
