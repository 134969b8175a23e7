"""The covariance of the fixed effects, in a form that loses no digits to uncentred columns."""

from __future__ import annotations

import numpy as np

from ..._common.types import Floats
from .._solution_data import SolutionData

_WELL_CONDITIONED = 1e-6


def vcov_root(solution: SolutionData) -> Floats:
    """S, columns x rank, with S S' = vcov. The row of an aliased column is zero."""
    kept = solution.compiled.kept
    root = np.zeros((len(solution.coef), len(kept)))
    if not kept:
        return root
    se = solution.se[kept]
    values, vectors = np.linalg.eigh(solution.vcov[np.ix_(kept, kept)] / se / se[:, None])
    sizes = np.sqrt(np.maximum(values, 1e-14))
    root[kept] = se[:, None] * vectors * sizes
    if values[0] > _WELL_CONDITIONED:
        return root
    # The core gives the covariance of the nearly independent combinations without cancellation.
    nearly_white = np.zeros_like(root)
    nearly_white[kept] = vectors / sizes / se[:, None]
    refined: Floats = root @ np.linalg.cholesky(solution.sensitivity.joint(nearly_white.T).covariance)
    return refined


def whitening_contrasts(solution: SolutionData, root: Floats) -> Floats:
    """L, rank x columns, with L root = I. The column of an aliased coefficient is zero."""
    kept, inverse = solution.compiled.kept, np.zeros(root.T.shape)
    inverse[:, kept] = np.linalg.inv(root[kept] / solution.se[kept, None]) / solution.se[kept]
    return inverse
