"""The passes over the rows take other routes by the lengths of the levels, and by the order of the rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import designs


@pytest.mark.parametrize("effects", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("longest", [3, 6, 12, 24, 48, 49])
def test_levels_of_every_length(longest, effects, kernel):
    """Those with fewer rows than effects have dependent columns, and so has the first."""
    rng = np.random.default_rng(longest)
    lengths = np.concatenate([[longest, 1, 1, 2], rng.permutation(np.linspace(1, longest, 9).astype(int))])
    groups = np.repeat(np.arange(len(lengths)), lengths)
    X, term = designs.columns(rng, len(groups), 3), designs.term(rng, groups, effects)
    term["Z"][groups == 0, -1] = 2
    problem = designs.simulate(rng, X, [term], sigma=1.0)
    covariances = designs.covariances(rng, [term])
    got, want = problem.design().solve(problem.y, covariances), problem.oracle(covariances)
    assert got.criterion == pytest.approx(want.criterion, abs=1e-9)
    assert_allclose(got.coef, want.coef, atol=1e-10)
    assert_allclose(got.ranef[0], want.ranef[0], atol=1e-10)


def test_many_shuffled_rows_give_what_sorted_ones_do():
    """So many numbers are copied into the order of the levels."""
    rng, n = np.random.default_rng(0), 250_000
    X = designs.columns(rng, n, 8)
    terms = [designs.term(rng, np.sort(rng.integers(0, 20_000, n)), 2), designs.term(rng, np.arange(n) % 7)]
    problem = designs.simulate(rng, X, terms, weights=rng.uniform(0.5, 2, n))
    covariances, rows = designs.covariances(rng, terms), rng.permutation(n)
    want, got = (each.design().solve(each.y, covariances) for each in (problem, problem.take(rows)))
    assert got.criterion == pytest.approx(want.criterion, rel=1e-12)
    assert_allclose(got.coef, want.coef, rtol=1e-8)
    assert_allclose(got.fitted, want.fitted[rows], atol=1e-8)
