"""Coordinates of a cluster's effects in which their covariances keep their digits.

A covariate far from zero makes the covariance of an intercept and a slope nearly singular, and what is
computed from its entries cancels. The core is therefore asked about the same model in other coordinates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._common.types import Floats
from ..core import Columns, Design, Solution, Term

_LEAST_EIGENVALUE = 1e-15  # of a correlation matrix


class Coordinates(NamedTuple):
    """In them Z'Z, summed over the clusters, is near the identity, and the effects are uncorrelated."""

    to_given: Floats  # the map to the formula's effects
    from_given: Floats
    ratios: Floats  # the effects' variances over sigma^2


def is_linear(term: Term) -> bool:
    """Whether the structure's covariances fill a linear space."""
    return term.structure in ("us", "diag") or term.num_effects <= 2 or (term.hom and term.structure != "ar1")


def white_coordinates(Z: Columns, weights: Floats | None, root: Floats) -> Coordinates:
    """For effects with the relative covariance `root` times its transpose."""
    if Z.num_columns == 1:
        return Coordinates(np.ones((1, 1)), np.ones((1, 1)), np.square(root).sum(axis=1))
    given = Z.to_array()
    gram = given.T @ (given if weights is None else weights[:, None] * given)
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
    values, vectors = np.linalg.eigh(gram / scale / scale.T)
    lengths = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    whiten = (vectors * lengths * scale).T
    turn, sd, _ = np.linalg.svd(np.hstack([whiten @ root, np.zeros_like(gram)]), full_matrices=False)
    return Coordinates((vectors / lengths / scale) @ turn, turn.T @ whiten, sd**2)


def turned(Z: Columns, to_given: Floats) -> Columns:
    """The columns of the effects in other coordinates."""
    if Z.num_columns == 1:
        return Z
    return Columns(Z.num_rows, Z.num_columns, dict(enumerate(to_given.T @ Z.to_array().T)))


def restate(design: Design, solution: Solution) -> tuple[Solution, Floats]:
    """The same fit with white coordinates in each term that allows them, and the map to the given effects.

    Every term is linear in its parameters, so that none of them is lost where a variance is zero.
    """
    if [term.num_effects for term in design.terms] == [1]:
        return solution, np.ones((1, 1))
    terms, covariances, maps = [], [], []
    for position, (term, root) in enumerate(zip(design.terms, solution.relative_roots, strict=True)):
        to_given, covariance = np.eye(term.num_effects), root @ root.T
        if term.structure == "diag":
            terms.append(term)
        elif term.hom:
            lags = np.abs(np.subtract(*np.indices(covariance.shape)))
            lags = lags if term.structure == "toep" else np.sign(lags)
            basis = {(position, lag): lags == lag for lag in range(lags.max() + 1)}
            terms.append(Term(term.grouping, term.Z, basis=basis))
        else:
            to_given, _, ratios = white_coordinates(term.Z, design.weights, root)
            covariance = np.diag(ratios)
            terms.append(Term(term.grouping, turned(term.Z, to_given)))
        covariances.append(covariance)
        maps.append(to_given)
    same = Design(design.X, terms, design.weights, sigma=design.sigma, threads=design.threads)
    return same.solve(solution.y, covariances), block_diag(*maps)
