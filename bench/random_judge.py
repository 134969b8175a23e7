"""The criterion of a random case from dense matrices, and a local search. It shares no code with lmmcore."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from random_cases import EFFECTS, Case

# A search starts this far off the boundary, as a square root of zero has no gradient.
NUDGE = 1e-2


class Judge:
    """A covariance is given by grouping, as a square root R with RR' relative to the residual variance."""

    def __init__(self, case: Case) -> None:
        table, self.groupings = case.table, case.groupings
        n, p, weights = len(table), case.num_fixed, table["w"].to_numpy()
        columns = np.column_stack([np.ones(n), table[list(EFFECTS[1:])]]) * np.sqrt(weights)[:, None]
        self.X, triangle = np.linalg.qr(columns[:, :p])
        self.y = table["y"].to_numpy() * np.sqrt(weights)
        self.is_reml = case.method == "reml"
        self.degrees = n - p * self.is_reml
        self.constant = 2 * self.is_reml * np.log(np.abs(triangle.diagonal())).sum() - np.log(weights).sum()
        # Z holds orthonormal columns, as far as the structure allows; `whitening` takes a root to them.
        self.whitening, self.Z = [], []
        for grouping in self.groupings:
            own = columns[:, : grouping.size]
            triangle = (
                np.linalg.qr(own, "r") if grouping.is_correlated else np.diag(np.linalg.norm(own, axis=0))
            )
            self.whitening.append(triangle / np.sqrt(n))
            own = np.linalg.solve(self.whitening[-1].T, own.T).T
            self.Z.append(
                (grouping.codes[:, None] == np.unique(grouping.codes))[:, :, None] * own[:, None, :]
            )

    def _evaluate(self, roots: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
        """The criterion and its gradient in each whitened covariance, from the QR of [ZR X y Z; I 0 0 0]."""
        n, p = self.X.shape
        loaded = np.hstack([(Z @ root).reshape(n, -1) for Z, root in zip(self.Z, roots, strict=True)])
        q = loaded.shape[1]
        top = np.column_stack([loaded, self.X, self.y, *(Z.reshape(n, -1) for Z in self.Z)])
        R = np.linalg.qr(np.vstack([top, np.eye(q, top.shape[1])]), "r")
        kept, residual = q + p * self.is_reml, R[q + p, q + p]
        value = 2 * np.log(np.abs(R.diagonal()[:kept])).sum() + self.constant
        value += self.degrees * (1 + np.log(2 * np.pi * residual**2 / self.degrees))
        gradients, first = [], q + p + 1
        for Z in self.Z:
            own = R[:, first : (first := first + Z[0].size)]
            half, u = own[kept:].reshape(-1, Z.shape[2]), own[q + p].reshape(-1, Z.shape[2])
            gradients.append(half.T @ half - self.degrees * u.T @ u)
        return float(value), gradients

    def _whitened(self, roots: dict[str, np.ndarray]) -> list[np.ndarray]:
        pairs = zip(self.groupings, self.whitening, strict=True)
        return [whitening @ roots[each.name][: each.size, : each.size] for each, whitening in pairs]

    def criterion(self, roots: dict[str, np.ndarray]) -> float:
        return self._evaluate(self._whitened(roots))[0]

    def descend(self, roots: dict[str, np.ndarray]) -> float:
        """The criterion at which BFGS ends, on square roots S M whose S levels the scales at the start."""
        scalings, starts, free = [], [], []
        for grouping, Z, root in zip(self.groupings, self.Z, self._whitened(roots), strict=True):
            unit = np.eye(grouping.size)
            axes, sds = (
                np.linalg.svd(root)[:2] if grouping.is_correlated else (unit, np.linalg.norm(root, axis=1))
            )
            scales = np.sqrt(sds**2 + Z.shape[1] / len(Z))
            scalings.append(axes * scales)
            starts.append(np.diag(np.maximum(sds / scales, NUDGE)))
            free.append(np.tri(grouping.size) if grouping.is_correlated else unit)
        S, is_free = block_diag(*scalings), block_diag(*free) > 0
        ends = np.cumsum([0] + [each.size for each in self.groupings])
        blocks = [slice(first, end) for first, end in pairwise(ends)]

        def objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
            M, slope = np.zeros_like(S), np.zeros_like(S)
            M[is_free] = entries
            root = S @ M
            value, gradients = self._evaluate([root[own, own] for own in blocks])
            for own, gradient in zip(blocks, gradients, strict=True):
                slope[own, own] = gradient
            return value, (2 * S.T @ slope @ root)[is_free]

        options = {"gtol": 1e-5, "maxiter": 60}
        return float(minimize(objective, block_diag(*starts)[is_free], jac=True, options=options).fun)
