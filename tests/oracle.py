"""The linear mixed model with dense n x n matrices, straight from its definition."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag


def directions(size, structure="us", hom=False):
    """dD / d(parameter), for each parameter of a term."""
    unit = np.eye(size)
    if structure == "diag":
        return [unit] if hom else [np.outer(e, e) for e in unit]
    pairs = [(i, j) for j in range(size) for i in range(j, size)]
    return [np.maximum(np.outer(unit[i], unit[j]), np.outer(unit[j], unit[i])) for i, j in pairs]


def expand(groups, Z):
    """The n x (levels * effects) matrix of a term."""
    indicator = groups[:, None] == np.unique(groups)
    return (indicator[:, :, None] * Z[:, None, :]).reshape(len(Z), -1)


def evaluate(X, terms, y, covariances, method="reml", weights=None, sigma=None):
    """`terms` are dicts of the arguments of `Term`. X has full rank."""
    n, p = X.shape
    Zs = [expand(term["groups"], term["Z"]) for term in terms]
    repeat = [np.eye(len(np.unique(term["groups"]))) for term in terms]
    Ds = [np.kron(eye, D) for eye, D in zip(repeat, covariances, strict=True)]
    V = np.diag(np.ones(n) if weights is None else 1 / weights)
    V = V + sum(Z @ D @ Z.T for Z, D in zip(Zs, Ds, strict=True))
    W = np.linalg.inv(V)
    fixed = X.T @ W @ X
    coef = np.linalg.solve(fixed, X.T @ W @ y)
    P = W - W @ X @ np.linalg.solve(fixed, X.T @ W)
    e = W @ (y - X @ coef)
    nu, T = (n - p, P) if method == "reml" else (n, W)
    squares = (y - X @ coef) @ e
    variance = squares / nu if sigma is None else sigma**2
    criterion = np.linalg.slogdet(V)[1] + nu * np.log(2 * np.pi * variance) + squares / variance
    criterion += np.linalg.slogdet(fixed)[1] if method == "reml" else 0

    dV = [
        Z @ np.kron(eye, E) @ Z.T
        for term, Z, eye in zip(terms, Zs, repeat, strict=True)
        for E in directions(term["Z"].shape[1], term.get("structure", "us"), term.get("hom", False))
    ]
    TdV, h = np.reshape([T @ A for A in dV], (-1, n, n)), np.reshape([A @ e for A in dV], (-1, n))
    t, s = np.einsum("aii->a", TdV), h @ e / variance
    F, Q = np.tensordot(TdV, TdV, ([1, 2], [2, 1])), h @ P @ h.T / variance
    profiled = 1 / nu if sigma is None else 0

    Z, D = np.hstack([np.empty((n, 0)), *Zs]), block_diag(np.empty((0, 0)), *Ds)
    ends = np.cumsum([0] + [each.shape[1] for each in Zs])
    modes, spread = D @ Z.T @ e, variance * (D - D @ Z.T @ W @ Z @ D)
    blocks = [
        np.arange(a, b).reshape(len(eye), -1) for a, b, eye in zip(ends, ends[1:], repeat, strict=False)
    ]
    return SimpleNamespace(
        criterion=criterion,
        coef=coef,
        vcov=variance * np.linalg.inv(fixed),
        sigma=np.sqrt(variance),
        fitted=X @ coef + Z @ modes,
        ranef=[modes[at] for at in blocks],
        ranef_cov=[spread[at[:, :, None], at[:, None, :]] for at in blocks],
        score=t - s,
        expected=F - profiled * np.outer(t, t),
        average=Q - profiled * np.outer(s, s),
        observed=2 * Q - F - profiled * np.outer(s, s),
    )
