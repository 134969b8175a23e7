"""The large-sample covariance of the estimated variances.

The parameters are s, the relative change of sigma^2, and coordinates of the effects' relative covariance
Gamma. Every result is a contraction over them, so it is the same as with the absolute variances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from ..core import Term
from ._clusters import Clusters, block_diagonal, gather


class VarianceErrors(NamedTuple):
    """The error of Gamma is a sum of the `directions` with independent standard normal coefficients."""

    directions: Floats  # any number x k x k
    with_sigma: Floats  # Cov(Gamma, s), k x k
    trace: float | None = None  # for Henderson III, tr N with N = Z'(I - X (X'X)^-1 X') Z


def from_information(clusters: Clusters, *, restricted: bool) -> VarianceErrors:
    """The inverse of the expected information: that of REML, or that of ML with V^-1 in place of P."""
    k, solution = clusters.size, clusters.solution
    basis = _basis(clusters)
    T, B = clusters.precision.reshape(k * k, -1), clusters.linked
    traces, degrees = T.sum(axis=1), solution.nobs
    # tr(T E T F) = sum of E[b, c] F[d, a] products[a, b, c, d], and Z'PZ is T - BB'.
    products = (T @ T.T).reshape(k, k, k, k)
    if restricted:
        outer = np.einsum("apm,bpm->abm", B, B).reshape(k * k, -1)
        flat = B.reshape(-1, clusters.count)
        gram = (flat @ flat.T).reshape(k, solution.rank, k, solution.rank)
        mixed = (T @ outer.T).reshape(k, k, k, k)
        products += np.einsum("bpcq,apdq->abcd", gram, gram) - mixed - mixed.transpose(2, 3, 0, 1)
        traces, degrees = traces - outer.sum(axis=1), degrees - solution.rank
    rows = basis.reshape(len(basis), -1)
    information = np.empty((len(rows) + 1,) * 2)
    information[0, 0] = degrees
    information[0, 1:] = information[1:, 0] = rows @ traces
    information[1:, 1:] = rows @ products.transpose(1, 2, 3, 0).reshape(k * k, k * k) @ rows.T

    free = slice(0 if clusters.design.sigma is None else 1, None)
    scale = np.sqrt(np.maximum(information.diagonal()[free], 1e-300))
    values, vectors = np.linalg.eigh(information[free, free] / scale / scale[:, None])
    if not values[0] > 1e-11:
        raise LmmError(
            "The data cannot tell the variances of this model apart, so their error is unbounded. Simplify "
            "the random terms, or centre their covariates."
        )
    root = np.zeros((len(information), len(values)))
    root[free] = vectors * np.sqrt(2 / values) / scale[:, None]
    directions = root[1:].T @ rows
    return VarianceErrors(directions.reshape(-1, k, k), (root[0] @ directions).reshape(k, k))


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


def is_linear(term: Term) -> bool:
    """Whether the structure's covariances fill a linear space."""
    return term.structure in ("us", "diag") or term.num_effects <= 2 or (term.hom and term.structure != "ar1")


def _basis(clusters: Clusters) -> Floats:
    """Matrices that span the model's covariances, in the clusters' coordinates."""
    bases = [_term_basis(term) for term in clusters.design.terms]
    k = clusters.size
    if len(bases) == 1 and len(bases[0]) == k * (k + 1) // 2:
        return bases[0]  # All symmetric matrices, whatever the coordinates.
    zeros = [0 * basis[0] for basis in bases]
    given = [
        block_diagonal([*zeros[:j], matrix, *zeros[j + 1 :]])
        for j, basis in enumerate(bases)
        for matrix in basis
    ]
    rows = (clusters.from_given @ np.array(given) @ clusters.from_given.T).reshape(len(given), -1)
    # Orthonormal where each variance is measured in units of about its own standard error.
    unit = np.sqrt(clusters.ratios + clusters.count)
    units = np.outer(unit, unit).ravel()
    orthonormal: Floats = np.linalg.qr((rows / units).T)[0].T * units
    return orthonormal.reshape(-1, k, k)


def _term_basis(term: Term) -> Floats:
    k = term.num_effects
    row, column = np.indices((k, k))
    lag, pair = np.abs(row - column), np.minimum(row, column) * k + np.maximum(row, column)
    variances = np.zeros(k, int) if term.hom else np.arange(k)
    # Entries with the same label share a parameter.
    if term.structure == "diag":
        labels = np.full((k, k), -1)
    else:
        labels = k + {"us": pair, "toep": lag}.get(term.structure, np.zeros_like(lag))
    np.fill_diagonal(labels, variances)
    return np.array([labels == label for label in np.unique(labels[labels >= 0])], np.float64)
