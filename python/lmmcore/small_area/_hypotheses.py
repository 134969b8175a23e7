"""Linear hypotheses L (mu - a) = 0 about the clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._by_label import find_labels
from .._common.checks import finite_array
from .._common.types import AnyArray, Floats
from .._errors import LmmError

MOST_DENSE = 5000


def require_small(count: int, what: str, advice: str) -> None:
    """Refuse a dense matrix that would take too much memory."""
    if count > MOST_DENSE:
        raise LmmError(
            f"{what} would be a dense matrix of order {count:,}; the limit is {MOST_DENSE:,}. {advice}"
        )


def read_rows(L: Any, labels: pd.Index) -> Floats | None:
    """Independent rows that span the same hypothesis. None is all the parameters."""
    if L is None:
        return None
    if isinstance(L, dict):
        L = pd.Series(list(L.values()), index=pd.Index(list(L)))
    if isinstance(L, pd.Series):
        L = L.to_frame().T
    if getattr(L, "ndim", 1) == 2:
        require_small(
            L.shape[0], "The covariance of the rows of L", "L=None tests all the clusters at any size."
        )
    if isinstance(L, pd.DataFrame):
        rows = np.zeros((len(L), len(labels)))
        rows[:, find_labels(L.columns, labels, "L", "clusters")] = finite_array(L, "L")
    else:
        rows = np.atleast_2d(finite_array(L.toarray() if hasattr(L, "toarray") else L, "L"))
    if rows.ndim != 2 or rows.shape[1] != len(labels):
        raise LmmError(
            f"L has shape {rows.shape}. Give a column for each of the {len(labels):,} clusters, or a "
            "DataFrame whose columns name some of them."
        )
    sizes = np.abs(rows).max(axis=1)
    if not sizes.any():
        raise LmmError("L has no entry but zero, so there is nothing to test.")
    rows = rows[sizes > 0] / sizes[sizes > 0, None]
    used = rows.any(axis=0)
    basis, triangle, _ = linalg.qr(rows[:, used].T, mode="economic", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = int((pivots > 1e-10 * pivots[0]).sum())
    orthonormal = np.zeros((rank, len(labels)))
    orthonormal[:, used] = basis[:, :rank].T
    return orthonormal


def factorise(covariance: Floats, law: str) -> tuple[Floats, bool]:
    """The Cholesky factor, as `scipy.linalg.cho_solve` takes it."""
    try:
        factor: AnyArray = np.linalg.cholesky(covariance)
        if (factor.diagonal() ** 2 > 1e-12 * covariance.diagonal()).all():
            return factor, True
    except np.linalg.LinAlgError:
        pass
    advice = "Use law='marginal'." if law == "conditional" else "Leave out parameters with no random part."
    raise LmmError(f"The {law} covariance of these parameters is not positive definite. {advice}")
