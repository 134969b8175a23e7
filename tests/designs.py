"""Small seeded problems, one for each shape that the engine treats in its own way."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

import oracle
from lmmcore.core import Design, Term


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    terms: list
    y: np.ndarray
    weights: np.ndarray | None = None
    sigma: float | None = None
    is_sparse: bool = False

    def design(self, **options):
        X = sparse.csr_matrix(self.X) if self.is_sparse else self.X
        return Design(X, [Term(**term) for term in self.terms], self.weights, sigma=self.sigma, **options)

    def oracle(self, covariances, method="reml"):
        return oracle.evaluate(self.X, self.terms, self.y, covariances, method, self.weights, self.sigma)

    def take(self, rows):
        terms = [{**term, "groups": term["groups"][rows], "Z": term["Z"][rows]} for term in self.terms]
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, X=self.X[rows], terms=terms, y=self.y[rows], weights=weights)


def columns(rng, n, k):
    return np.column_stack([np.ones(n), 1 + rng.standard_normal((n, max(k - 1, 0)))])[:, :k]


def term(rng, groups, k=1, **options):
    return {"groups": groups, "Z": columns(rng, len(groups), k), **options}


def covariances(rng, terms, lost_rank=0):
    """Random ones with each term's structure, short of full rank by `lost_rank`."""
    result = []
    for each in terms:
        size = each["Z"].shape[1]
        root = 0.7 * rng.standard_normal((size, max(size - lost_rank, 0)))
        if each.get("structure") == "diag":
            variances = rng.uniform(0.2, 1, size) * (np.arange(size) >= lost_rank)
            root = np.diag(np.sqrt(np.full(size, variances[0]) if each.get("hom") else variances))
        result.append(root @ root.T)
    return result


def simulate(rng, X, terms, **options):
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(X))
    for each, D in zip(terms, covariances(rng, terms), strict=True):
        levels, codes = np.unique(each["groups"], return_inverse=True)
        y += (each["Z"] * rng.multivariate_normal(np.zeros(len(D)), D, len(levels))[codes]).sum(1)
    return Problem(X, terms, y, **options)


def _flat(rng, n, shapes, p=3, **options):
    terms = [term(rng, rng.integers(0, levels, n), k) for levels, k in shapes]
    return simulate(rng, columns(rng, n, p), terms, **options)


def _nested(rng, n=700):
    pupil = np.sort(rng.integers(0, 230, n))
    terms = [term(rng, pupil // 2, 2), term(rng, pupil, 2), term(rng, pupil // 10)]
    return simulate(rng, columns(rng, n, 2), terms)


def _partly_crossed(rng, n=800):
    pupil = rng.integers(0, 300, n)
    teacher = (pupil * 0.7 + rng.integers(0, 4, n)).astype(int)
    terms = [term(rng, pupil), term(rng, teacher), term(rng, rng.integers(0, 40, n))]
    return simulate(rng, columns(rng, n, 2), terms)


def _merged(rng, n=200):
    a, b = rng.integers(0, 20, n), rng.integers(0, 12, n)
    x = 3 + rng.standard_normal((n, 1))
    terms = [
        term(rng, b, 2, structure="diag", hom=True),
        term(rng, a),
        {"groups": b, "Z": x},
        {"groups": a, "Z": np.hstack([x, x**2]), "structure": "diag"},
    ]
    return simulate(rng, columns(rng, n, 2), terms)


def _overlapping(rng, n=150):
    groups, cells = rng.integers(0, 15, n), np.eye(3)[rng.integers(0, 3, n)]
    return simulate(rng, cells, [term(rng, groups), {"groups": groups, "Z": cells, "structure": "diag"}])


def _sparse_fixed(rng, n=900, width=230):
    dummies = np.eye(width)[rng.permutation(n) % width]
    slopes = np.eye(8)[rng.integers(0, 8, n)] * rng.standard_normal((n, 1))
    X = np.hstack([np.ones((n, 1)), dummies[:, 1:], rng.standard_normal((n, 1)), slopes])
    terms = [term(rng, rng.integers(0, 60, n), 2), term(rng, rng.integers(0, 9, n))]
    return simulate(rng, X, terms, weights=rng.uniform(0.5, 2, n), is_sparse=True)


_BUILDERS = {
    "no_random_term": lambda rng: _flat(rng, 300, []),
    "no_fixed_effect": lambda rng: _flat(rng, 80, [(10, 1), (6, 2)], p=0),
    **{f"single_{k}": lambda rng, k=k: _flat(rng, 60 * k, [(19, k)]) for k in (1, 2, 3, 4, 6)},
    "single_long_levels": lambda rng: _flat(rng, 900, [(3, 2)], p=14),
    "single_many_levels": lambda rng: _flat(rng, 700, [(290, 2)]),
    "weighted": lambda rng: _flat(rng, 150, [(20, 2), (7, 1)], weights=rng.lognormal(0, 1.5, 150)),
    "known_sigma": lambda rng: _flat(rng, 120, [(20, 2), (7, 1)], weights=rng.uniform(1, 3, 120), sigma=0.8),
    "nested": _nested,
    "partly_crossed": _partly_crossed,
    "fully_crossed": lambda rng: _flat(rng, 400, [(14, 3), (12, 5), (5, 2)]),
    "sparsely_crossed": lambda rng: _flat(rng, 400, [(45, 3), (40, 2), (4, 1)]),
    "crossed_for_lapack": lambda rng: _flat(rng, 1100, [(70, 6), (135, 3)], p=2),
    "merged_terms": _merged,
    "overlapping_terms": _overlapping,
    "sparse_fixed": _sparse_fixed,
}
NAMES = list(_BUILDERS)


@cache
def make(name):
    return _BUILDERS[name](np.random.default_rng(sum(name.encode())))
