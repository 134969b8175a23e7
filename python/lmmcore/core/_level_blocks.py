"""Some levels of a model with one grouping, and their part of each sum that a fit needs.

A level's conditioned, weighted rows are [Z X y] = Q [R C] + a residual. With L L' = I + R D R', its
whitened block is [S T] = L^-1 [R C], and then A = Z'V^-1 Z = S'S and B = Z'V^-1 [X y] = S'T.
The level is the last axis of every array, so each NumPy call runs across levels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._columns import Codes, Floats, Grouping
from ._compression import pooled

_NUMBERS_AT_ONCE = 2**18


class Basis(NamedTuple):
    """Where sums are taken: at the covariance D, with Z effects and [X y] columns."""

    covariance: Floats
    effects: Floats
    columns: Floats


@dataclass(frozen=True, eq=False)
class LevelBlocks:
    """`blocks` is k x (k + p + 1) x levels. `within` is the residuals' triangular factor."""

    blocks: Floats
    within: Floats
    labels: Any

    def __sizeof__(self) -> int:
        return self.blocks.nbytes

    def _whitened(self, covariance: Floats, columns: Floats) -> Iterator[tuple[Floats, Floats, float]]:
        """S, T columns and log|V|, for a run of levels at a time."""
        k, width, count = self.blocks.shape
        step = max(1, _NUMBERS_AT_ONCE // (k * width))
        for first in range(0, count, step):
            given = self.blocks[..., first : first + step]
            R = given[:, :k]
            block = np.concatenate([R, columns.T @ given[:, k:]], axis=1)
            V = np.einsum("uwl,vwl->uvl", covariance @ R, R) + np.eye(k)[..., None]
            log_det = 0.0
            for u in range(k):
                pivot = np.sqrt(V[u, u])
                below = V[u + 1 :, u, None] / pivot
                block[u] /= pivot
                block[u + 1 :] -= below * block[u]
                V[u + 1 :, u + 1 :] -= below * below[:, 0]
                log_det += 2 * np.log(pivot).sum()
            yield block[:, :k], block[:, k:], log_det

    def _scores(self, basis: Basis) -> Iterator[tuple[Floats, Floats]]:
        """S and B in the basis."""
        for S, T, _ in self._whitened(basis.covariance, basis.columns):
            scaled = basis.effects.T @ S
            yield scaled, np.einsum("uvl,upl->vpl", scaled, T)

    def products(self, covariance: Floats, columns: Floats) -> tuple[Floats, ...]:
        """log|V| and the sum of T'T. They are not finite where rounding has made them meaningless."""
        log_det, gram = np.zeros(()), np.zeros((columns.shape[1],) * 2)
        with np.errstate(all="ignore"):
            for _, T, part in self._whitened(covariance, columns):
                log_det += part
                gram += (T @ T.transpose(0, 2, 1)).sum(axis=0)
        return log_det, gram

    def moments(self, basis: Basis) -> tuple[Floats, ...]:
        """With B = [G u], the sums of A and of the outer products A x A, A x G G', A x u u' and B x B."""
        k, width = len(basis.effects), len(basis.columns)
        total, of_scores = np.zeros(k * k), np.zeros((k * width, k * width))
        crossed = np.zeros((3, k * k, k * k))
        for S, B in self._scores(basis):
            A = np.einsum("uvl,uwl->vwl", S, S).reshape(k * k, -1)
            G, u, flat = B[:, :-1], B[:, -1], B.reshape(k * width, -1)
            total += A.sum(axis=1)
            for each, other in zip(
                crossed, (A, np.einsum("vpl,wpl->vwl", G, G), u[:, None] * u), strict=True
            ):
                each += A @ other.reshape(k * k, -1).T
            of_scores += flat @ flat.T
        return total, *crossed.reshape(3, k, k, k, k), of_scores.reshape(k, width, k, width)

    def second_order(self, basis: Basis, directions: Floats) -> tuple[Floats, ...]:
        """The sum of B'E A E B over the levels and the directions E."""
        total = np.zeros((len(basis.columns),) * 2)
        for S, B in self._scores(basis):
            for direction in directions:
                moved = np.einsum("uvl,vpl->upl", direction @ S, B)
                total += (moved @ moved.transpose(0, 2, 1)).sum(axis=0)
        return (total,)

    def scores(self, basis: Basis) -> Floats:
        """u, with a row for each level."""
        return np.hstack([np.empty((len(basis.effects), 0)), *(B[:, -1] for _, B in self._scores(basis))]).T

    def conditional_covariances(self, given: Floats, conditioned: Floats) -> Floats:
        """Var(given v | y) for each level, where the conditioned effects are `conditioned` v, v ~ N(0, I)."""
        seen = np.moveaxis(self.blocks[:, : len(self.blocks)], 2, 0) @ conditioned
        precision = seen.transpose(0, 2, 1) @ seen + np.eye(given.shape[1])
        covariances: Floats = given @ np.linalg.inv(precision) @ given.T
        return covariances


def factor_levels(grouping: Grouping, rows: Floats, k: int, pool: Floats, labels: Any) -> LevelBlocks:
    """From conditioned, weighted rows [Z X y], of which a level has few, and pooled rows [X y]."""
    width = rows.shape[1]
    blocks, within = np.zeros((k, width, grouping.num_levels)), pool
    order: Codes = np.argsort(grouping.codes, kind="stable").astype(np.int32)
    sizes = np.bincount(grouping.codes, minlength=grouping.num_levels)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        levels = np.flatnonzero(sizes == size)
        factors: Any = np.linalg.qr(rows[order[starts[levels, None] + np.arange(size)]], mode="r")
        blocks[: min(k, size), :, levels] = factors[:, :k].transpose(1, 2, 0)
        within = pooled([within, factors[:, k:, k:].reshape(-1, width - k)])
    return LevelBlocks(blocks, within, labels)
