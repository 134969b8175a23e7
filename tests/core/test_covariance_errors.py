"""`Solution.covariance_errors` against the dense expected information."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmcore import LmmError
from lmmcore.core import Design, Term

RNG = np.random.default_rng(0)
A, B = RNG.integers(12, size=90), RNG.integers(8, size=90)
X = np.column_stack([np.ones(90), RNG.normal(size=90)])
WEIGHTS = RNG.uniform(0.5, 2, 90)
Y = (X * RNG.normal(size=(12, 2))[A]).sum(axis=1) + RNG.normal(size=8)[B] + RNG.normal(size=90)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("sigma", [None, 1.3])
@pytest.mark.parametrize("covariance", [[[2, 0.3], [0.3, 0.5]], [[1, 1], [1, 1]], [[0, 0], [0, 0]]])
def test_against_the_dense_information(method, sigma, covariance):
    solution = Design(X, [Term(A, X), Term(B)], WEIGHTS, sigma=sigma).solve(Y, [covariance, 0.7])
    same_a, same_b = A[:, None] == A, B[:, None] == B
    V = np.diag(1 / WEIGHTS) + same_a * (X @ covariance @ X.T) + 0.7 * same_b
    P = np.linalg.inv(V)
    if method == "reml":
        P -= P @ X @ np.linalg.solve(X.T @ P @ X, X.T @ P)
    units = [[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]
    slopes = [V, *(same_a * (X @ unit @ X.T) for unit in units), same_b]
    information = np.array([[np.trace(P @ a @ P @ b) / 2 for a in slopes] for b in slopes])
    free, want = slice(int(sigma is not None), None), np.zeros((5, 5))
    want[free, free] = np.linalg.inv(information[free, free])

    of_sigma, (of_a, of_b) = solution.covariance_errors(method=method)
    root = np.column_stack([of_sigma, of_a[:, 0, 0], of_a[:, 1, 0], of_a[:, 1, 1], of_b[:, 0, 0]])
    assert len(root) == solution.num_parameters - solution.rank
    assert_allclose(root.T @ root, want, rtol=1e-6, atol=1e-10)


def test_what_is_known_or_not_identified_has_no_source():
    of_sigma, by_term = Design(X).fit(Y, method="ml").covariance_errors()
    assert_allclose(of_sigma**2, [2 / 90])
    assert by_term == []
    assert len(Design(X, sigma=1).fit(Y).covariance_errors()[0]) == 0
    assert len(Design(X, [Term(A), Term(A)]).fit(Y).covariance_errors()[0]) == 2


def test_it_needs_a_likelihood():
    design = Design(X, [Term(A)])
    with pytest.raises(LmmError, match="'reml' or 'ml'"):
        design.fit(Y).covariance_errors(method="3s")
    with pytest.raises(LmmError, match="sampling covariance"):
        design.fit(Y, method="henderson3").covariance_errors()
