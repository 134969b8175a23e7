"""The large-sample covariance of the estimated variances.

The parameters are s, the relative change of sigma^2, and coordinates of the effects' relative covariance
Gamma. Every result is a contraction over them, so it is the same as with the absolute variances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from ._clusters import Clusters, gather


class VarianceErrors(NamedTuple):
    """The error of Gamma is a sum of the `directions` with independent standard normal coefficients."""

    directions: Floats  # any number x k x k
    with_sigma: Floats  # Cov(Gamma, s), k x k
    trace: float | None = None  # for Henderson III, tr N with N = Z'(I - X (X'X)^-1 X') Z


def from_information(clusters: Clusters, method: str) -> VarianceErrors:
    """The inverse of the expected information: that of REML, or that of ML with V^-1 in place of P."""
    solution = clusters.restated
    of_sigma, by_term = solution.covariance_errors(method=method)
    if len(of_sigma) < solution.num_parameters - solution.rank:
        raise LmmError(
            "The data cannot tell the variances of this model apart, so their error is unbounded. Simplify "
            "the random terms, or centre their covariates."
        )
    turns = np.hsplit(clusters.from_restated, np.cumsum([each.shape[1] for each in by_term[:-1]], dtype=int))
    directions = np.sum([turn @ each @ turn.T for turn, each in zip(turns, by_term, strict=True)], axis=0)
    return VarianceErrors(directions, np.tensordot(of_sigma, directions, 1))


def from_moments(clusters: Clusters) -> VarianceErrors:
    """The exact covariance of Henderson's quadratic forms before truncation, for one effect."""
    solution, within = clusters.solution, clusters.within
    S, C, ratio = clusters.gram[0, 0], clusters.cross[0], clusters.ratios[0]
    gram = (within.vectors * within.values) @ within.vectors.T + gather(clusters.cross, within.regression)
    C = np.linalg.solve(np.linalg.cholesky(gram), C)  # Now N = diag(S) - C'C.
    leverage = np.square(C).sum(axis=0)
    trace = float((S - leverage).sum())
    trace_of_square = S @ (S - 2 * leverage) + np.square(C @ C.T).sum()
    rank = within.rank - solution.rank
    between = 2 * (2 * ratio * trace + ratio**2 * trace_of_square) / trace**2
    if clusters.design.sigma is None:
        # The estimate is (z'N^+z / s^2 - rank) / tr N, and s^2 is independent of z.
        slope, variance = rank / trace + ratio, 2 / (solution.nobs - within.rank)
        between += 2 * rank / trace**2 + slope**2 * variance
    else:
        slope = variance = 0.0
        between += 2 * rank / trace**2
    return VarianceErrors(np.full((1, 1, 1), np.sqrt(between)), np.full((1, 1), -slope * variance), trace)
