"""Each cluster's part in a cluster-robust covariance. `cpp/inference/sandwich.h` has the algebra."""

from __future__ import annotations

from typing import NamedTuple

from ..._common.types import Floats
from .. import _native
from .._solution_data import SolutionData


class ClusterParts(NamedTuple):
    """The first axis is the cluster, and the second the contrast. What was not asked for is empty."""

    scores: Floats
    variances: Floats  # of the scores, under the fitted model
    overlaps: Floats  # H'; the scores of two clusters have the covariance -H_i'H_j
    products: Floats  # G'G; the scores of one have G'G - H'H


def cluster_parts(
    solution: SolutionData,
    term: int,
    residuals: Floats,
    root: Floats,
    contrasts: Floats,
    *,
    adjust: bool,
    overlaps: bool = False,
    products: bool = False,
) -> ClusterParts:
    """The clusters are the levels of `term`. With root root' = vcov, `contrasts` is L root for rows L."""
    compiled, sigma = solution.compiled, solution.sigma
    call = compiled.call(residuals / sigma, solution.method)
    with compiled.blas_limit(compiled.threads):
        found = _native.cluster_parts(
            compiled.model,
            call,
            term,
            solution.roots,
            root / sigma,
            contrasts.T,
            adjust=adjust,
            with_overlaps=overlaps,
            with_products=products,
        )
    scores, variances, *optional = (
        part.T for part in (found.scores, found.variances, found.overlaps, found.products)
    )
    shaped = (part.reshape(*scores.shape, part.shape[1] // len(contrasts)) for part in optional)
    return ClusterParts(scores, variances, *shaped)
