"""A fit with one grouping, as a small block for each cluster.

Covariances are relative to sigma^2, and rows are scaled by their weights. There are k effects, m clusters
and p fixed effects. The effects are in white coordinates, and the fixed effects are such that X'V^-1 X is
the identity. What needs V^-1 comes from the core's conditional covariances.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._common.types import Floats, Positions
from ..core import Columns, Design, Indicators, Solution
from ._coordinates import restate, turned, white_coordinates

# What has less than this share of the information has none.
NO_INFORMATION = 1e-10
_ENTRIES_AT_ONCE = 2**22


def column_sums(X: Columns, codes: Positions, count: int, factor: Floats | None = None) -> Floats:
    """Columns x clusters: the sums of each column times `factor`."""
    sums = np.zeros((X.num_columns, count))
    for position, values in X.dense.items():
        sums[position] = np.bincount(codes, _product(values, factor), count)
    for part in X.sparse:
        present, values = part.codes >= 0, _product(part.values, factor)
        cells = (part.start + part.codes[present].astype(np.intp)) * count + codes[present]
        sums += np.bincount(cells, None if values is None else values[present], sums.size).reshape(sums.shape)
    return sums


def side_by_side(parts: list[Columns]) -> Columns:
    """The dense columns of several terms as one matrix."""
    columns = [part.dense[position] for part in parts for position in range(part.num_columns)]
    return Columns(parts[0].num_rows, len(columns), dict(enumerate(columns)))


def blocks_times(blocks: Floats, effects: Floats) -> Floats:
    """Each cluster's matrix (k x k x m) times its rows of `effects` (k x columns x m)."""
    product: Floats = np.einsum("abm,bcm->acm", blocks, effects)
    return product


def _product(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else second if first is None else first * second


class Within(NamedTuple):
    """The least-squares problem in which the clusters' effects are fixed."""

    inverse: Floats  # k x k x m: the pseudo-inverse of each Z'Z
    unseen: Floats  # k x k x m: the projector on its null space
    regression: Floats  # k x p x m: the coefficients of X on Z
    values: Floats  # the eigenvalues of the Gram matrix of their residuals, which lie in [0, 1]
    vectors: Floats
    rank: int  # of [X Z]


class Clusters:
    """The fitted clusters in the order of display, and then `extra` without rows. They are the last axis."""

    def __init__(self, design: Design, solution: Solution, order: Positions, extra: int) -> None:
        self.design, self.solution, self.count = design, solution, len(order) + extra
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        self.codes: Positions = places[design.terms[0].grouping.codes]
        self.given_Z = side_by_side([term.Z for term in design.terms])
        self.size, root = self.given_Z.num_columns, block_diag(*solution.relative_roots)
        self.to_given, self.from_given, self.ratios = white_coordinates(self.given_Z, design.weights, root)
        self.Z = turned(self.given_Z, self.to_given)
        self.restated, to_given = restate(design, solution)
        self.from_restated = self.from_given @ to_given
        self.fixed_root = solution.vcov_root() / solution.sigma
        self.modes = np.zeros((self.size, self.count))  # in the given coordinates
        self.modes[:, : len(order)] = np.hstack(solution.ranef).T[:, order]

        weighted = [_product(self.Z.dense[a], design.weights) for a in range(self.size)]
        self.gram = np.stack([self.sums(self.Z, column) for column in weighted])  # S = Z'Z
        self.cross = np.stack([self.fixed_root.T @ self.sums(design.X, column) for column in weighted])  # Z'X
        self.shrink = self._shrinkage(order)  # U' = (I + S Gamma)^-1
        self.precision = blocks_times(self.shrink, self.gram)  # T = Z'V^-1 Z
        self.linked = blocks_times(self.shrink, self.cross)  # B = Z'V^-1 X

    def sums(self, X: Columns, factor: Floats | None = None) -> Floats:
        """Columns x clusters, for a matrix on the fitted rows."""
        return column_sums(X, self.codes, self.count, factor)

    def projected(self, effects: Floats) -> Floats:
        """Z'PZ = T - BB' times effects (k x columns x m)."""
        return blocks_times(self.precision, effects) - spread(self.linked, gather(self.linked, effects))

    def scores(self) -> Floats:
        """Z'Py, k x m."""
        solution = self.solution
        return self.sums(self.Z, _product(solution.y - solution.fitted, self.design.weights))

    def _shrinkage(self, order: Positions) -> Floats:
        """From the conditional covariances C: a row of I - S C, or of Gamma^-1 C where that would cancel."""
        blocks = self.restated.joint_ranef_cov(range(len(self.design.terms))) / self.restated.sigma**2
        C = np.zeros_like(self.gram)
        C[..., : len(order)] = np.einsum(
            "ab,mbc,dc->adm", self.from_restated, blocks[order], self.from_restated, optimize=True
        )
        shrink: Floats = np.eye(self.size)[..., None] - blocks_times(self.gram, C)
        is_informed = self.ratios[:, None] * self.gram.diagonal().T > 1
        np.divide(C, self.ratios[:, None, None], out=shrink, where=is_informed[:, None])
        return shrink

    @cached_property
    def within(self) -> Within:
        """It takes another pass over the rows."""
        if self.size == 1:
            values, vectors = self.gram[0].T, np.ones((self.count, 1, 1))
        else:
            values, vectors = np.linalg.eigh(self.gram.transpose(2, 0, 1))
        seen = values > 1e-2 * NO_INFORMATION * values[:, -1:]
        inverse, unseen = (
            np.einsum("mac,mc,mbc->abm", vectors, diagonal, vectors)
            for diagonal in (seen / np.where(seen, values, 1.0), 1.0 - seen)
        )
        regression = blocks_times(inverse, self.cross)
        shares, axes = np.linalg.eigh(self._residual_gram(regression))
        rank = int(seen.sum() + (shares > NO_INFORMATION).sum())
        return Within(inverse, unseen, regression, shares, axes, rank)

    def _residual_gram(self, regression: Floats) -> Floats:
        """From the residuals themselves, as X'X less the regression's part would hide an exact zero."""
        X, weights = self.design.X, self.design.weights
        gram = np.zeros((regression.shape[1],) * 2)
        step = _ENTRIES_AT_ONCE // max(X.num_columns, 1)
        for first in range(0, X.num_rows, step):
            rows = slice(first, min(first + step, X.num_rows))
            residuals = self.fixed_root.T @ _some_rows(X, rows).T
            for column, coefficients in zip(_some_rows(self.Z, rows).T, regression, strict=True):
                residuals -= column * coefficients[:, self.codes[rows]]
            gram += residuals @ (residuals if weights is None else weights[rows] * residuals).T
        return gram


def gather(loadings: Floats, effects: Floats) -> Floats:
    """B' times effects: (k x p x m) and (k x columns x m) give p x columns."""
    product: Floats = (loadings @ effects.transpose(0, 2, 1)).sum(axis=0)
    return product


def spread(loadings: Floats, coefficients: Floats) -> Floats:
    """B times coefficients: (k x p x m) and (p x columns) give k x columns x m."""
    return coefficients.T @ loadings


def _some_rows(X: Columns, rows: slice) -> Floats:
    def cut(values: Floats | None) -> Floats | None:
        return None if values is None else values[rows]

    dense = {position: cut(values) for position, values in X.dense.items()}
    sparse = tuple(Indicators(part.start, part.codes[rows], cut(part.values)) for part in X.sparse)
    return Columns(rows.stop - rows.start, X.num_columns, dense, sparse).to_array()
