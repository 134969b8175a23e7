"""The covariance of the fixed effects, in a form that loses no digits to uncentred columns."""

from __future__ import annotations

import numpy as np

from .._errors import LmmError
from ._columns import Floats
from ._design import Design
from ._solution import Solution

_WELL_CONDITIONED = 1e-6


def vcov_root(solution: Solution) -> Floats:
    """S, columns x rank, with S S' = vcov. The row of an aliased column is zero."""
    kept = solution._compiled.kept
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
    refined: Floats = root @ np.linalg.cholesky(solution._variability.joint(nearly_white.T).covariance)
    return refined


def least_squares(solution: Solution, y: Floats) -> Solution:
    """The unweighted fit of y on the fixed columns alone. Its vcov is (X'X)^-1."""
    compiled = solution._compiled
    # Compressed rows stand for many through their weights, and cannot shed those that the user gave.
    if compiled.compression is not None and compiled.compression.had_weights:
        raise LmmError(
            "These hypotheses need the rows without their weights, which a model from chunks or from Dask "
            "does not keep. Use test(), or fit a table in memory."
        )
    weights = None if compiled.compression is None else compiled.weights
    return Design(compiled.X, (), weights, sigma=1.0, threads=compiled.threads).solve(y, [], method="ml")
