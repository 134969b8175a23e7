"""A square root of the fixed effects' covariance that keeps its digits for columns such as timestamps."""

from __future__ import annotations

import numpy as np

from ._columns import Floats
from ._solution import Solution


def coef_root(solution: Solution) -> Floats:
    """R with vcov = R R': a row for each column of X, zero where it is aliased, and `rank` columns."""
    kept = solution._compiled.kept
    root = np.zeros((len(solution.coef), len(kept)))
    if not kept:
        return root
    se = solution.se[kept][:, None]
    values, vectors = np.linalg.eigh(solution.vcov[kept][:, kept] / se / se.T)
    lengths = np.sqrt(np.maximum(values, 1e-15))
    root[kept] = se * vectors * lengths
    if values[0] < 1e-6:
        # Rounding vcov's entries has blurred its short axes. The core measures them in its own coordinates.
        contrasts = np.zeros_like(root)
        contrasts[kept] = vectors / lengths / se
        root = root @ np.linalg.cholesky(solution._variability.joint(contrasts.T).covariance)
    return root
