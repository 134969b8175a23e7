"""Toeplitz terms with a variance for each visit, on 7 groups whose effects lack that structure."""

from __future__ import annotations

import argparse

import numpy as np
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.optimize import minimize

import markdown_text
from lmmcore.core import Design, Term
from random_designs import MARGIN

GROUPS = 7


def draw(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The groups, the visits' indicators, the response and the method. The true covariance has any rank."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 6))
    n = int(GROUPS * size * rng.uniform(1.5, 3))
    groups, visits = rng.integers(0, GROUPS, n), np.arange(n) % size
    root = rng.standard_normal((size, rng.integers(0, size + 1))) * 10 ** rng.uniform(-0.7, 0.7)
    effects = rng.standard_normal((GROUPS, root.shape[1])) @ root.T
    y = effects[groups, visits] + rng.standard_normal(n)
    return groups, np.eye(size)[visits], y, str(rng.choice(["ml", "reml"]))


def dense_criterion(groups: np.ndarray, Z: np.ndarray, y: np.ndarray, method: str, D: np.ndarray) -> float:
    """The fixed effects are the visits' means."""
    (n, p), is_reml = Z.shape, method == "reml"
    lower = np.linalg.cholesky(np.eye(n) + (groups[:, None] == groups) * (Z @ D @ Z.T))
    logs = np.log(np.linalg.qr(np.linalg.solve(lower, np.column_stack([Z, y])), "r").diagonal() ** 2)
    degrees = n - p * is_reml
    determinants = 2 * np.log(lower.diagonal()).sum() + is_reml * logs[:p].sum()
    return float(determinants + degrees * (1 + np.log(2 * np.pi / degrees) + logs[p]))


def covariance_at(theta: np.ndarray) -> np.ndarray:
    """From the standard deviations and the partial autocorrelations, by the Durbin-Levinson recursion."""
    sds, partials = np.split(theta, [len(theta) // 2 + 1])
    lags, weights = np.ones(1), np.zeros(0)
    for partial in partials:
        lags = np.append(lags, weights @ lags[:0:-1] + partial * (1 - weights @ lags[1:]))
        weights = np.append(weights - partial * weights[::-1], partial)
    return np.outer(sds, sds) * toeplitz(lags)


def parameters_near(D: np.ndarray) -> np.ndarray:
    """Just inside the boundary. A lag that only effects without variance have is taken as zero."""
    sds = np.sqrt(D.diagonal())
    products = np.outer(sds, sds)
    lags = np.array([D.diagonal(j).sum() / max(products.diagonal(j).sum(), 1e-300) for j in range(len(D))])
    lags[0] = 1
    lags[1:] /= 1 + 1e-4 - min(np.linalg.eigvalsh(toeplitz(lags))[0], 0)
    partials = [solve_toeplitz(lags[:j], lags[1 : j + 1])[-1] for j in range(1, len(D))]
    return np.append(np.maximum(sds, 0.01), partials)


def examine(seed: int) -> dict[str, bool]:
    groups, Z, y, method = case = draw(seed)
    fit = Design(Z, [Term(groups, Z, structure="toep")]).fit(y, method=method)
    D = fit.cov_re[0] / fit.sigma**2
    found = minimize(
        lambda theta: dense_criterion(*case, covariance_at(theta)),
        parameters_near(D),
        bounds=[(0, 1000)] * len(D) + [(-1, 1)] * (len(D) - 1),
        options={"maxiter": 30},
    )
    return {
        "Designs": True,
        "Not converged": not fit.converged,
        "Criterion differs from the dense one": abs(dense_criterion(*case, D) - fit.criterion) > MARGIN / 100,
        "Converged, but a dense search from there ends lower": fit.converged
        and found.fun < fit.criterion - MARGIN,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    found: dict[str, list[int]] = {}
    for seed in range(options.first_seed, options.first_seed + options.designs):
        for finding, holds in examine(seed).items():
            found.setdefault(finding, []).extend([seed] * bool(holds))
    rows = [
        [name, len(own), " ".join(map(str, own)) if len(own) <= 20 else ""] for name, own in found.items()
    ]
    print(markdown_text.table(["", "all", "seeds"], rows))


if __name__ == "__main__":
    main()
