"""The errors of the predictors when the clusters keep the effects v that they have.

Their bias is -K v, with K = w' - D'B'. Every operator here is block diagonal plus rank p, and is applied
to a few combinations of the parameters at a time, so only the results are dense.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from ._clusters import NO_INFORMATION, blocks_times, gather, spread
from ._marginal import MarginalErrors
from ._targets import Targets
from ._variance_errors import VarianceErrors

_ENTRIES_AT_ONCE = 2**20


class ConditionalErrors:
    """For combinations L of the parameters, as rows. None stands for the identity."""

    def __init__(self, targets: Targets, marginal: MarginalErrors, errors: VarianceErrors) -> None:
        self._targets, self._clusters, self._places = targets, targets.clusters, targets.places
        self._marginal, self._errors = marginal, errors

    def covariance(self, L: Floats | None) -> Floats:
        """The covariance of the noise, to second order in the error of the variances.

        With known variances it is the marginal one less K Gamma K'. Estimating them adds Psi + Psi'.
        """
        marginal, ratios = self._marginal, self._clusters.ratios[:, None, None]
        parts = []
        for rows in self._batches(L):
            effects = self._to_effects(rows)
            moved = self._from_effects(ratios * (2 * self._second_order(effects) - effects))
            part = rows * marginal.g1 + marginal.variance * (rows @ marginal.D.T @ marginal.D + moved)
            parts.append(part if L is None else part @ L.T)
        whole = np.vstack(parts)
        symmetric: Floats = (whole + whole.T) / 2
        return symmetric

    def _second_order(self, effects: Floats) -> Floats:
        """M effects, where Psi = K Gamma M K'."""
        clusters, errors = self._clusters, self._errors
        project, ratios = clusters.projected, clusters.ratios[:, None, None]
        along_sigma = _each(errors.with_sigma, effects)
        if errors.trace is not None:
            return project(2 / errors.trace * effects - along_sigma)
        total = -ratios * project(along_sigma)
        for direction in errors.directions:
            moved = _each(direction, effects)
            total += _each(direction, project(moved - ratios * project(moved)))
        return project(total)

    def bias(self, L: Floats | None) -> tuple[Floats, Floats]:
        """The predictors less the estimates that treat v as fixed, and the covariance of that."""
        self.require_estimable(L)
        clusters = self._clusters
        fixed_effects = (clusters.from_given @ clusters.modes)[:, None] + self._solve(
            clusters.scores()[:, None]
        )
        bias, parts = -self._from_effects(fixed_effects)[0], []
        for rows in self._batches(L):
            part = self._marginal.variance * self._from_effects(self._solve(self._to_effects(rows)))
            parts.append(part if L is None else part @ L.T)
        return bias if L is None else L @ bias, np.vstack(parts)

    def _solve(self, effects: Floats) -> Floats:
        """A generalised inverse of N = Z'(I - X (X'X)^-1 X') Z times effects."""
        within = self._clusters.within
        seen = within.values > NO_INFORMATION
        inverse = (within.vectors[:, seen] / within.values[seen]) @ within.vectors[:, seen].T
        shared = spread(within.regression, inverse @ gather(within.regression, effects))
        return blocks_times(within.inverse, effects) + shared

    def require_estimable(self, L: Floats | None) -> None:
        """They must not change with v where Z v is zero, nor where Z v is X b and beta gives way."""
        clusters, within, places = self._clusters, self._clusters.within, self._places
        h = clusters.to_given.T @ self._targets.random
        size = np.linalg.norm(h, axis=0)
        unseen = np.linalg.norm(np.einsum("abm,bm->am", within.unseen[..., places], h), axis=0) > 1e-6 * size
        b = within.vectors[:, within.values <= NO_INFORMATION]
        v = spread(within.regression, b)
        change = (clusters.fixed_root @ b).T @ self._targets.fixed - np.einsum(
            "am,acm->cm", h, v[..., places]
        )
        scale = np.abs(v).max(axis=(0, 2))[:, None] * size
        scale += 1e-3 * np.linalg.norm(clusters.fixed_root, axis=1) @ np.abs(self._targets.fixed)
        if L is not None:
            unseen, change, scale = unseen & L.any(axis=0), change @ L.T, scale @ np.abs(L.T)
        if unseen.any() or (np.abs(change) > 1e-7 * scale).any():
            raise LmmError(
                "The conditional law needs parameters that are estimable with the clusters' effects held "
                "fixed, and these are not. That happens for a cluster with no sample or fewer rows than "
                "effects, for a random effect without its fixed one, and where a cluster-level covariate "
                "differs from its fitted value. Use law='marginal'."
            )

    def _batches(self, L: Floats | None) -> Iterator[Floats]:
        count = len(self._marginal.g1)
        total = count if L is None else len(L)
        step = max(1, _ENTRIES_AT_ONCE // (self._clusters.size * self._clusters.count))
        for first in range(0, total, step):
            yield np.eye(min(step, total - first), count, first) if L is None else L[first : first + step]

    def _to_effects(self, rows: Floats) -> Floats:
        """K' times the rows' transposes: k x rows x m."""
        effects = -spread(self._clusters.linked, self._marginal.D @ rows.T)
        effects[..., self._places] += self._marginal.w[:, None] * rows
        return effects

    def _from_effects(self, effects: Floats) -> Floats:
        """K times effects, transposed: columns x parameters."""
        own: Floats = np.einsum("am,acm->cm", self._marginal.w, effects[..., self._places])
        return own - gather(self._clusters.linked, effects).T @ self._marginal.D


def _each(matrix: Floats, effects: Floats) -> Floats:
    """One k x k matrix times every cluster's effects."""
    product: Floats = np.dot(matrix, effects.reshape(len(matrix), -1))
    return product.reshape(effects.shape)
