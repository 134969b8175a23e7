"""The errors of the predictors when the clusters' effects are drawn anew with each sample."""

from __future__ import annotations

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from ._targets import Targets
from ._variance_errors import VarianceErrors


class MarginalErrors:
    """The Prasad-Rao covariance diag(g1 + 2 g3) + sigma^2 D'D, in that form.

    With the variances known, the predictor is w' Gamma Z'y + d'beta, where w = U'h and d = l - X'Z Gamma w.
    """

    def __init__(self, targets: Targets, errors: VarianceErrors) -> None:
        clusters, places = targets.clusters, targets.places
        self.variance = clusters.solution.sigma**2
        h = clusters.to_given.T @ targets.random
        self.w = np.einsum("abm,bm->am", clusters.shrink[..., places], h)
        shrunk = clusters.ratios[:, None] * self.w
        self.D = clusters.fixed_root.T @ targets.fixed
        self.D -= np.einsum("apm,am->pm", clusters.cross[..., places], shrunk)
        self.g1 = self.variance * np.einsum("am,am->m", shrunk, h)
        self.g2 = self.variance * np.einsum("pm,pm->m", self.D, self.D)
        self.g3 = np.zeros_like(self.g1)
        precision = clusters.precision[..., places]
        for direction in errors.directions:
            moved = np.dot(direction, self.w)
            self.g3 += np.einsum("am,am->m", moved, np.einsum("abm,bm->am", precision, moved))
        self.g3 *= self.variance
        self.diagonal: Floats = self.g1 + 2 * self.g3

    def times(self, rows: Floats) -> Floats:
        """Rows times the covariance."""
        product: Floats = rows * self.diagonal + self.variance * (rows @ self.D.T) @ self.D
        return product

    def solve(self, vector: Floats) -> float:
        """The quadratic form of the inverse covariance, as the least |u|^2 + |vector - D'u|^2 / diagonal."""
        loadings, own = np.sqrt(self.variance) * self.D, self.diagonal
        fixed_cost = 0.0
        if (bare := own <= 1e-14 * self.g2).any():
            # A parameter with no error of its own must be met exactly, which settles a part of u.
            count = int(bare.sum())
            sizes = np.linalg.norm(loadings[:, bare], axis=0)
            if (
                count > len(loadings)
                or not sizes.all()
                or np.linalg.matrix_rank(loadings[:, bare] / sizes) < count
            ):
                raise LmmError(
                    f"The marginal covariance is singular: {count:,} parameters have no random part, because "
                    "h is zero or the cluster has no sample and the variance is zero. Leave them out."
                )
            axes, triangle = np.linalg.qr(loadings[:, bare], mode="complete")
            settled = np.linalg.solve(triangle[:count].T, vector[bare])
            turned = axes.T @ loadings[:, ~bare]
            vector, loadings, own = vector[~bare] - settled @ turned[:count], turned[count:], own[~bare]
            fixed_cost = float(settled @ settled)
        scaled = loadings / own
        u = np.linalg.solve(np.eye(len(loadings)) + scaled @ loadings.T, scaled @ vector)
        rest = vector - u @ loadings
        return fixed_cost + float(u @ u + rest @ (rest / own))
