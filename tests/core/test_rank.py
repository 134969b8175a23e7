import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lmmcore import LmmError
from lmmcore.core import Design, Term, pivoted_cholesky


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n", [60, 30_000])
def test_the_earliest_independent_columns_are_kept(rng, n):
    a, b, c = rng.standard_normal((3, n))
    stamp = 1.7e9 + 1e3 * c
    X = np.column_stack(
        [np.ones(n), a, 0 * a, 1e-9 * b, 0.1 * a + 0.7 * b, stamp, stamp / 86400 - 3, a * a, a * 0 + 0.3]
    )
    groups, y = np.arange(n) % 7, rng.standard_normal(n)
    design = Design(X, [Term(groups)])
    assert_array_equal(np.flatnonzero(design.aliased), [2, 4, 6, 8])
    assert_allclose(X @ design.null_space(), 0, atol=1e-9)
    assert_array_equal(design.null_space()[design.aliased], np.eye(4))
    got, want = design.fit(y), Design(X[:, ~design.aliased], [Term(groups)]).fit(y)
    assert_array_equal(np.isnan(got.se), design.aliased)
    assert_allclose(got.coef[~design.aliased], want.coef, rtol=1e-6)
    assert got.criterion == pytest.approx(want.criterion, abs=1e-6)


def test_a_column_that_is_rarely_nonzero_is_kept(rng):
    X = np.column_stack([np.ones(50_000), np.arange(50_000) == 12_345])
    assert Design(X).rank == 2


def test_powers_of_calendar_years_are_independent(rng):
    year = rng.integers(1990, 2021, 200).astype(float)
    y = rng.standard_normal(200)
    raw, centred = (Design(np.vander(t, 4, increasing=True)).fit(y, method="ml") for t in (year, year - 2005))
    assert raw.rank == 4
    assert raw.criterion == pytest.approx(centred.criterion, abs=1e-6)


@pytest.mark.parametrize("origin", [0, 1e8])
def test_sparse_columns_give_the_dense_answer(rng, origin):
    n, width = 3000, 50
    cells = np.eye(width + 1)[rng.integers(0, width, n)]  # The last is empty, and the one before is aliased.
    x = origin + np.round(1000 * rng.standard_normal((n, 1)))
    X = np.hstack([np.ones((n, 1)), cells, cells @ rng.standard_normal((width + 1, 1)), cells[:, :30] * x])
    terms, y = [Term(rng.integers(0, 40, n))], rng.standard_normal(n)
    got, want = Design(sparse.csc_matrix(X), terms), Design(X, terms)
    assert_array_equal(np.flatnonzero(got.aliased), [width, width + 1, width + 2])
    assert_allclose(got.null_space(), want.null_space(), atol=1e-6)
    assert got.fit(y).criterion == pytest.approx(want.fit(y).criterion, abs=1e-6)
    assert_allclose(got.fit(y).se, want.fit(y).se, rtol=1e-6)


def test_pivoted_cholesky(rng):
    X = rng.standard_normal((20, 6)) * [1, 1e-8, 1, 1e8, 1, 1]
    X[:, 2], X[:, 4] = X[:, 0] + 1e8 * X[:, 1], 0
    factor, pivots, rank = pivoted_cholesky(X.T @ X)
    assert (rank, pivots.tolist()) == (4, [0, 1, 3, 5, 2, 4])
    assert_allclose(factor @ factor.T, (X.T @ X)[np.ix_(pivots, pivots)], rtol=1e-10)
    assert_array_equal(factor, np.tril(factor))


@pytest.mark.parametrize(
    "matrix", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [[-1]], [[0, 1], [1, 0]], [1, 2], [[np.nan]]]
)
def test_pivoted_cholesky_refuses(matrix):
    with pytest.raises(LmmError, match=r"^A (is not symmetric and positive|must be a finite square)"):
        pivoted_cholesky(matrix)
