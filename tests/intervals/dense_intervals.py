"""Profiles and prediction errors with dense matrices, straight from their definitions."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

import oracle


def prediction_variances(problem, covariances, X, terms, with_new_effects):
    """Var(prediction - x'beta - z'b) / sigma^2 for rows whose `terms` are (codes, Z), with -1 for new."""
    Z = np.hstack(
        [np.empty((len(problem.y), 0))] + [oracle.expand(t["groups"], t["Z"]) for t in problem.terms]
    )
    counts = [len(np.unique(term["groups"])) for term in problem.terms]
    D = block_diag(
        np.empty((0, 0)), *(np.kron(np.eye(m), D) for m, D in zip(counts, covariances, strict=True))
    )
    weights = np.ones(len(Z)) if problem.weights is None else problem.weights
    W = np.linalg.inv(np.diag(1 / weights) + Z @ D @ Z.T)
    parts, unseen = [np.empty((len(X), 0))], 0
    for (codes, columns), count, own in zip(terms, counts, covariances, strict=True):
        parts.append(
            ((codes[:, None] == np.arange(count))[:, :, None] * columns[:, None]).reshape(len(X), -1)
        )
        unseen += with_new_effects * (codes < 0) * ((columns @ own) * columns).sum(1)
    z = np.hstack(parts)
    shared = z @ D @ Z.T
    left = X - shared @ W @ problem.X
    fixed = np.linalg.inv(problem.X.T @ W @ problem.X)
    return ((z @ D) * z).sum(1) - ((shared @ W) * shared).sum(1) + ((left @ fixed) * left).sum(1) + unseen


def slope_criterion(X, y, groups, sd, slope_sd, cor, sigma, restricted=False):
    """-2 log-likelihood, with the fixed effects profiled out, of a random intercept and slope on X[:, :2]."""
    G = np.array([[sd**2, cor * sd * slope_sd], [cor * sd * slope_sd, slope_sd**2]])
    V = (groups[:, None] == groups) * (X[:, :2] @ G @ X[:, :2].T) + sigma**2 * np.eye(len(y))
    solved = np.linalg.solve(V, np.column_stack([X, y]))
    fixed, along = X.T @ solved[:, :-1], X.T @ solved[:, -1]
    value = np.linalg.slogdet(2 * np.pi * V)[1] + y @ solved[:, -1] - along @ np.linalg.solve(fixed, along)
    return value + restricted * np.linalg.slogdet(fixed / (2 * np.pi))[1]


def slope_profile(X, y, groups, held, value, starts):
    """The least deviance with one of (sd, slope_sd, cor, sigma) held."""
    bounds = [(0, None), (0, None), (-1, 1), (1e-2, None)]
    del bounds[held]
    return min(
        minimize(
            lambda free: slope_criterion(X, y, groups, *np.insert(free, held, value)),
            np.delete(start, held),
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-13, "gtol": 1e-7},
        ).fun
        for start in starts
    )


def small_slopes(seed, levels=8):
    """An unbalanced table whose fit is often singular."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(levels), rng.integers(3, 8, levels))
    x, effects = rng.standard_normal(len(g)), rng.standard_normal((levels, 2)) * rng.uniform(0, 1.5, 2)
    return {"g": g, "x": x, "y": 1 + x + effects[g, 0] + effects[g, 1] * x + rng.standard_normal(len(g))}
