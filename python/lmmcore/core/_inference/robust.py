"""Cluster-robust standard errors and tests, as in clubSandwich. The working model is the fitted one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._common.types import Floats
from ..._errors import LmmError
from .._input.grouping import Grouping
from .._solution_data import SolutionData
from .clusters import independent_clusters
from .degrees import FTest, StandardErrors
from .fixed_covariance import vcov_root
from .hypothesis import Hypothesis
from .sandwich import ClusterParts, cluster_parts

_ENTRIES_AT_ONCE = 2**24
_MOST_ENTRIES = 2**28
_NOTHING, _UNSEEN = 1e-7, 1e-5  # of a variance of 1


class Sandwich:
    """CR0, CR2 or CR3, by the given clusters or else by the outermost grouping."""

    def __init__(
        self, solution: SolutionData, cov: str, df: str, clusters: ArrayLike | Grouping | None
    ) -> None:
        solution.compiled.require_independent_levels(f"cov={cov!r}")
        if df not in ("satterthwaite", "residual", "normal"):
            raise LmmError(
                f"df={df!r} relies on the model's covariance, so it does not go with cov={cov!r}. Use "
                "'satterthwaite', 'residual' (the clusters less one) or 'normal'."
            )
        self._solution, self._cov, self._df = solution, cov, df
        self.clusters = independent_clusters(solution.compiled, clusters)
        self._num_clusters = self.clusters.num_levels
        self._root = vcov_root(solution)
        self._residuals = solution.y - solution.fixed_part()

    def each_contrast(self, L: Floats) -> StandardErrors:
        """The standard error and degrees of freedom of each row. NaN where no cluster can tell."""
        contrasts = L @ self._root
        scale = np.linalg.norm(contrasts, axis=1)
        se, df, expected = np.zeros(len(L)), np.full(len(L), self._fixed_degrees()), np.ones(len(L))
        unseen = np.zeros(len(L))
        with_df = self._df == "satterthwaite"
        step = max(1, _ENTRIES_AT_ONCE // (self._num_clusters * max(1, contrasts.shape[1] * with_df)))
        varying = np.flatnonzero(scale)
        for first in range(0, len(varying), step):
            rows = varying[first : first + step]
            parts = self._parts(contrasts[rows] / scale[rows, None], overlaps=with_df)
            se[rows], expected[rows] = (
                scale[rows] * np.linalg.norm(parts.scores, axis=0),
                parts.variances.sum(axis=0),
            )
            unseen[rows] = parts.unseen.sum(axis=0)
            if with_df:
                for j, row in enumerate(rows):
                    own, overlaps = parts.variances[:, j], np.ascontiguousarray(parts.overlaps[:, j])
                    spread = own @ own + _between_clusters(overlaps[:, None]) / 2
                    df[row] = expected[row] ** 2 / spread if expected[row] > _NOTHING else math.nan
        se[expected <= _NOTHING] = np.nan
        return StandardErrors(se, df, (expected <= _NOTHING) | (unseen > _UNSEEN))

    def covariance(self, L: Floats) -> Floats:
        """That of the rows together. NaN where no cluster can tell."""
        contrasts = L @ self._root
        scale = np.linalg.norm(contrasts, axis=1)
        scores, varying = np.zeros((self._num_clusters, len(L))), np.flatnonzero(scale)
        if len(varying):
            parts = self._parts(contrasts[varying] / scale[varying, None])
            is_seen = parts.variances.sum(axis=0) > _NOTHING
            scores[:, varying] = parts.scores * np.where(is_seen, scale[varying], np.nan)
        return scores.T @ scores

    def f_tests(self, hypotheses: Sequence[Hypothesis]) -> list[FTest]:
        """With Satterthwaite's df, the approximate Hotelling tests (HTZ) of Tipton and Pustejovsky."""
        return [self._f_test(hypothesis) for hypothesis in hypotheses]

    def _f_test(self, hypothesis: Hypothesis) -> FTest:
        q = len(hypothesis.L)
        if q >= self._num_clusters:
            return FTest(math.nan, math.nan)
        if (size := self._num_clusters * q * (q + self._solution.rank)) > _MOST_ENTRIES:
            raise LmmError(
                f"A robust test of {q:,} restrictions on {self._num_clusters:,} clusters needs "
                f"{size / 2**27:.0f} GB. Test fewer restrictions, or use cov='model'."
            )
        axes, triangle = np.linalg.qr((hypothesis.L @ self._root).T)
        distance = hypothesis.L @ self._solution.effective_coef - hypothesis.values
        scale = np.linalg.norm(triangle, axis=0)
        z = np.linalg.solve((triangle / scale).T, distance / scale)
        scores, _, unseen, overlaps, products = self._parts(axes.T, overlaps=True, products=True)
        own = products - overlaps @ overlaps.transpose(0, 2, 1)
        shares, directions = np.linalg.eigh(own.sum(axis=0))
        understated = bool(shares[0] <= _NOTHING or unseen.sum() > _UNSEEN)
        undefined = FTest(math.nan, math.nan, understated)
        found, along = np.linalg.eigh(scores.T @ scores)
        if shares[0] <= _NOTHING or found[0] <= 1e-12 * found[-1]:
            return undefined
        F = float(np.mean((z @ along) ** 2 / found))
        if self._df != "satterthwaite":
            return FTest(F, self._fixed_degrees(), understated)
        # The Wishart distribution whose entries have the same total variance, once the mean is the identity.
        white = (directions / np.sqrt(shares)).T
        own = white @ own @ white.T
        spread = (
            np.sum(own**2)
            + np.sum(np.trace(own, axis1=1, axis2=2) ** 2)
            + _between_clusters(white @ overlaps)
        )
        wishart = float(q * (q + 1) / spread)
        df_den = wishart - q + 1
        return FTest(F * df_den / wishart, df_den, understated) if df_den > 0 else undefined

    def _parts(self, contrasts: Floats, **wanted: bool) -> ClusterParts:
        return cluster_parts(
            self._solution, self.clusters, self._residuals, self._root, contrasts, self._cov, **wanted
        )

    def _fixed_degrees(self) -> float:
        return self._num_clusters - 1.0 if self._df == "residual" else math.inf


def _between_clusters(overlaps: Floats) -> float:
    """The sum over clusters i != j of tr(B B) + tr(B)^2 with B = H_i'H_j, from clusters x q x p of H'."""
    count, q, p = overlaps.shape
    own = overlaps @ overlaps.transpose(0, 2, 1)
    total = -np.sum(own**2) - np.sum(np.trace(own, axis1=1, axis2=2) ** 2)
    if count < p:
        flat = overlaps.reshape(count * q, p)
        for cluster in overlaps:
            B = (flat @ cluster.T).reshape(count, q, q)
            total += np.einsum("jst,jts", B, B) + np.sum(np.trace(B, axis1=1, axis2=2) ** 2)
    else:
        flat = overlaps.reshape(count, q * p)
        for s in range(q):
            N = (overlaps[:, s].T @ flat).reshape(p, q, p)
            total += np.einsum("atb,bta", N, N) + np.sum(N**2)
    return float(total)
