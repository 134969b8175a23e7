"""The criterion of a misspecified case from dense blocks. It shares no code with lmmcore."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from misspecified_cases import Case, Part

LEAST_PIVOT = 1e-9  # relative to its diagonal entry; below it an explicit inverse is mostly rounding


def _invert(V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverses and log-determinants over the first two axes, by sweeps. NaN if not positive definite."""
    least, log_det = LEAST_PIVOT * np.abs(np.einsum("ii...->i...", V)), 0
    for j in range(len(V)):
        pivot = np.where(V[j, j] > least[j], V[j, j], np.nan)
        if len(V) > 1:
            row = V[j] / pivot
            V -= V[j][:, None] * row
            V[j] = V[:, j] = row
        V[j, j], log_det = -1 / pivot, log_det + np.log(pivot)
    return -V, log_det


class Criterion:
    """Covariances come as the D of each term and then of the errors. Rows are scaled to weight 1."""

    def __init__(self, case: Case) -> None:
        self.case, (n, self.p) = case, case.X.shape
        roots = np.sqrt(case.table.get("w", np.ones(n)))[:, None]
        self.data = np.c_[case.X, case.table["y"]] * roots
        self.parts: list[Part] = [*case.terms, case.errors]
        self.Z = [term.Z * roots for term in case.terms] + [case.errors.Z]
        self.codes = [case.table[each.grouping] if each.grouping else np.arange(n) for each in self.parts]
        self.is_reml = case.method == "reml"
        self.degrees = n - self.p * self.is_reml
        self.constant = self.degrees * np.log(2 * np.pi) - 2 * np.log(roots).sum()
        # A block is a set of rows that the groupings link. Its label is its least row.
        labels, before = np.arange(n), None
        while not np.array_equal(labels, before):
            before = labels
            for codes in self.codes:
                least = np.full(codes.max() + 1, n)
                np.minimum.at(least, codes, labels)
                labels = least[codes]
        order = np.argsort(labels, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        self.blocks = [np.array([b for b in blocks if len(b) == m]) for m in sorted(set(map(len, blocks)))]

    def _total(self, log_det: np.ndarray, squares: np.ndarray, is_profiled: bool) -> np.ndarray:
        misfit = self.degrees * (1 + np.log(squares / self.degrees)) if is_profiled else squares
        return self.constant + log_det + misfit

    def exact(self, covariances: list[np.ndarray], is_profiled: bool = False) -> float:
        """By Cholesky and QR on the rows themselves. Profiled means at the best common multiple."""
        log_det, whitened = 0.0, []
        for rows in self.blocks:
            V = sum(
                (codes[rows][:, :, None] == codes[rows][:, None]) * (Z[rows] @ D @ Z[rows].swapaxes(1, 2))
                for codes, Z, D in zip(self.codes, self.Z, covariances, strict=True)
            )
            try:
                lower = np.linalg.cholesky(V)
            except np.linalg.LinAlgError:
                return np.inf
            log_det += 2 * np.log(np.einsum("gii->gi", lower)).sum()
            whitened.append(np.linalg.solve(lower, self.data[rows]).reshape(-1, self.p + 1))
        squares = np.linalg.qr(np.vstack(whitened), "r").diagonal() ** 2
        return float(
            self._total(log_det + self.is_reml * np.log(squares[:-1]).sum(), squares[-1], is_profiled)
        )


class BatchedCriterion(Criterion):
    """Many points at once. A block's covariance is linear in the entries c of all the D: V = sum c B."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        patterns: dict[bytes, list[np.ndarray]] = defaultdict(list)  # blocks that have the same V
        for rows in (rows for batch in self.blocks for rows in batch):
            arrays = [Z[rows] for Z in self.Z] + [codes[rows] - codes[rows[0]] for codes in self.codes]
            patterns[b"".join(each.tobytes() for each in arrays)].append(rows)
        strata = case.errors.Z.shape[1]
        self._spare_counts, self._spare = np.zeros(strata), np.zeros((strata, self.p + 1, self.p + 1))
        by_size = defaultdict(list)
        for rows in map(np.array, patterns.values()):
            B, data = self._reduced(rows)
            if data.size:
                by_size[len(B)].append((B, np.einsum("gia,gjb->ijab", data, data), len(rows)))
        for stratum in np.flatnonzero(self._spare_counts):
            B = np.zeros((1, 1, sum(Z.shape[1] ** 2 for Z in self.Z)))
            B[..., -(strata**2) + stratum * (strata + 1)] = 1
            by_size[1].append((B, self._spare[stratum][None, None], self._spare_counts[stratum]))
        # For each size m: B as (m m patterns, c), the data's products as (m m patterns, a b), and counts.
        self.batches = []
        for m, members in by_size.items():
            B, products, counts = zip(*members, strict=True)
            flat = [np.stack(each, 2).reshape(m * m * len(counts), -1) for each in (B, products)]
            self.batches.append((m, *flat, np.array(counts, float)))

    def _reduced(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pattern's B and data. Independent errors allow a rotation that frees most rows of the terms."""
        first, data = rows[0], self.data[rows]
        loadings = []  # rows x groups x effects
        for codes, Z in zip(self.codes, self.Z, strict=True):
            loadings.append(
                (codes[first][:, None] == list(set(codes[first])))[:, :, None] * Z[first][:, None]
            )
        if self.case.errors.grouping is None and (len(first) > 1 or not self.case.terms):
            columns = np.hstack([np.zeros((len(first), 0)), *(L.reshape(len(L), -1) for L in loadings[:-1])])
            strata, axes, kept = self.Z[-1][first].argmax(1), [], []
            for stratum in sorted(set(strata)):
                own = strata == stratum
                basis = np.linalg.qr(columns[own][:, columns[own].any(0)])[0]
                axes.append(np.eye(len(first))[:, own] @ basis)
                kept += [stratum] * basis.shape[1]
                rest = (data[:, own] - basis @ (basis.T @ data[:, own])).reshape(-1, self.p + 1)
                self._spare[stratum] += rest.T @ rest
                self._spare_counts[stratum] += len(rows) * (own.sum() - basis.shape[1])
            Q = np.hstack(axes)
            loadings = [np.einsum("ri,rga->iga", Q, L) for L in loadings[:-1]]
            loadings.append(np.eye(len(kept))[:, :, None] * np.eye(len(self._spare))[kept][:, None])
            data = Q.T @ data
        m = data.shape[1]
        B = [np.einsum("iga,jgb->ijab", L, L).reshape(m, m, L.shape[2] ** 2) for L in loadings]
        return np.concatenate(B, 2), data

    def __call__(self, c: np.ndarray, with_gradient: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each row of c the criterion, profiled unless sigma is known, and its gradient in c."""
        points, p, is_profiled = len(c), self.p, self.case.sigma is None
        log_det, cross, inverses = 0, 0, []
        for m, B, products, counts in self.batches:
            inverse, own = _invert((B @ c.T).reshape(m, m, -1, points))
            log_det, cross = log_det + counts @ own, cross + products.T @ inverse.reshape(-1, points)
            inverses.append(inverse)
        cross = cross.reshape(p + 1, p + 1, points)  # [X y]' V^-1 [X y]
        cov_coef, fixed_log_det = _invert(cross[:p, :p].copy())
        u = np.vstack([-(cov_coef * cross[:p, p]).sum(1), np.ones(points)])  # the residuals are [X y] u
        squares = (cross[p] * u).sum(0)
        values = self._total(log_det + self.is_reml * fixed_log_det, squares, is_profiled)
        gradient = np.zeros_like(c)
        if with_gradient:
            M = u[:, None] * u * (self.degrees / squares if is_profiled else 1)  # the derivative in `cross`
            M[:p, :p] += self.is_reml * cov_coef
            for (_, B, products, counts), inverse in zip(self.batches, inverses, strict=True):
                middle = (products @ M.reshape(-1, points)).reshape(inverse.shape)
                outer = np.einsum(
                    "ij...,jk...->ik...", np.einsum("ij...,jk...->ik...", inverse, middle), inverse
                )
                gradient += (counts[:, None] * inverse - outer).reshape(-1, points).T @ B
        return np.where(np.isfinite(values), values, np.inf), gradient
