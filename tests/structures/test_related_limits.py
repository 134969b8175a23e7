"""Which engine takes related levels, what happens on the boundary, and what is refused."""

import numpy as np
import pytest
import structure_oracle as dense
from level_cases import chain, families, genomic
from numpy.testing import assert_allclose
from scipy import sparse

from lmmcore import LmmError
from lmmcore.core import Design, KnownCovariance, Residual, Term
from lmmcore.core._compiled import Compiled


def engine_of(design):
    return design._compiled.model.engine.name


def on_engine(design, engine):
    return Design(
        Compiled(design.X, design.terms, design.weights, None, None, design.residual, engines=(engine,))
    )


def test_each_shape_goes_to_its_engine():
    n, rng = 600, np.random.default_rng(0)
    own, herd, ones = np.arange(n), rng.integers(0, 9, n), np.ones(n)
    twins, markers = sparse.kron(sparse.eye(n // 2), [[1, 0.5], [0.5, 1]]), genomic(n, 50)
    lines = [Term(rng.permutation(n) % 30, known=genomic(30, 10)), Term(own // 2)]
    for terms, engine in [
        ([Term(own, known=twins), Term(own // 2)], "marginal"),
        ([Term(own, known=families(n)), Term(herd)], "henderson"),
        ([Term(own, known=markers), Term(herd)], "spectral"),
        ([Term(own, known=KnownCovariance.from_precision(chain(n)))], "henderson"),
        (lines, "henderson"),
    ]:
        assert engine_of(Design(ones, terms)) == engine


def test_extreme_weights_leave_the_spectral_engine():
    n, rng = 150, np.random.default_rng(0)
    K, X, weights = genomic(n, 400), np.ones((n, 1)), np.where(np.arange(n) < 3, 1e14, 1)
    y = rng.normal(size=n)
    design = Design(X, [Term(np.arange(n), known=K)]).with_weights(weights)
    want = dense.evaluate(X, y, np.diag(1 / weights) + 0.5 * K).criterion
    assert design.criterion(y, [0.5]) == pytest.approx(want, abs=1e-7)


@pytest.mark.parametrize("engine", ["henderson", "spectral", "marginal"])
def test_a_residual_variance_of_zero(engine):
    """The response is smoother than the covariance allows, so the optimum has no residual."""
    n, rng = 200, np.random.default_rng(0)
    K, herd = np.linalg.inv(chain(n).toarray()), rng.integers(0, 9, n)
    X, same = np.column_stack([np.ones(n), rng.normal(size=n)]), herd[:, None] == herd
    y = K @ rng.normal(size=n) + rng.normal(size=9)[herd]
    fit = on_engine(Design(X, [Term(np.arange(n), known=K), Term(herd)]), engine).fit(y)
    assert fit.converged and fit.singular
    V = fit.cov_re[0] * K + fit.cov_re[1] * same
    assert fit.criterion == pytest.approx(dense.evaluate(X, y, V).criterion, abs=1e-4)
    assert np.abs(dense.score(X, y, lambda t: V + t * fit.cov_re[1] * same, np.zeros(1), "reml")) < 1e-2
    P = dense.evaluate(X, y, V).P
    assert_allclose(fit.project(np.eye(n)), P, atol=1e-4 * np.abs(P).max())
    assert_allclose(fit.fitted, y, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_matrix_do_not_matter(unit):
    n, rng = 330, np.random.default_rng(1)
    Q, Z, X = chain(n), rng.normal(size=(n, 20)), np.ones((n, 1))
    y = (
        np.linalg.solve(np.linalg.cholesky(Q.toarray()).T, 3 * rng.normal(size=n))
        + Z @ rng.normal(size=20)
        + rng.normal(size=n)
    )

    def fit(scale):
        known = KnownCovariance.from_precision(Q / scale)
        return Design(X, [Term(np.arange(n), known=known), Term.from_matrix(Z * scale)]).fit(y)

    usual, odd = fit(1.0), fit(unit)
    assert odd.converged and odd.criterion == pytest.approx(usual.criterion, abs=1e-7)
    assert_allclose([odd.cov_re[0] * unit, odd.cov_re[1] * unit**2], usual.cov_re, rtol=1e-4)


def test_hubs_are_ordered_without_changing_the_answer():
    """Enough edges for the rounds of the ordering. Each level's covariance is 1, with 1/2 for its hub."""
    hubs, each, rng = 60, 900, np.random.default_rng(0)
    hub = np.repeat(np.arange(hubs), each)
    n = len(hub)
    T = sparse.eye(n + hubs) - sparse.csr_matrix((np.full(n, 0.5), (np.arange(n), n + hub)), (n + hubs,) * 2)
    known = KnownCovariance.from_precision(
        T.T @ sparse.diags(np.r_[np.full(n, 4 / 3), np.ones(hubs)]) @ T, rows=np.arange(n)
    )
    y = rng.normal(size=hubs)[hub] + rng.normal(size=n)
    related = Design(np.ones(n), [Term(np.arange(n), known=known)]).criterion(y, [2.0])
    assert related == pytest.approx(Design(np.ones(n), [Term(hub)]).criterion(y, [0.5 / 2.5]), abs=1e-6)
    assert_allclose(known.diagonal(), 1, rtol=1e-12)


LAPLACIAN = sparse.diags([-np.ones(49), np.r_[1, np.full(48, 2), 1], -np.ones(49)], [-1, 0, 1]) / 3
OF_THREE = {"groups": [0, 1, 1], "starts": [0, 2, 3]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KnownCovariance.from_precision(LAPLACIAN), "not positive definite"),
        (lambda: KnownCovariance.from_precision([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: KnownCovariance.from_precision(sparse.triu(chain(9))), "not symmetric"),
        (lambda: KnownCovariance.from_precision(np.eye(2), log_det=0.0), "both diagonal"),
        (lambda: KnownCovariance.from_precision(np.eye(2)).matrix(), "does not form"),
        (lambda: KnownCovariance(np.triu(genomic(70, 9))), "not symmetric"),
        (lambda: KnownCovariance(genomic(70, 9) - np.eye(70) / 100), "eigenvalue -0.01"),
        (lambda: Term.from_matrix(np.zeros((5, 2))), "zero in every row"),
        (lambda: Term.from_matrix(np.ones(5)), "two or more columns"),
        (lambda: Term.from_matrix([[1, np.nan]]), "not finite"),
        (lambda: Term.from_matrix(np.ones((5, 2)), np.eye(3)), "has 3 rows"),
        (lambda: Term([0, 1, 1], starts=[0, 2, 1, 3]), "ascend from 0"),
        (lambda: Term([0, 1, 1], starts=[0, 2]), "number of entries, 3"),
        (lambda: Term(**OF_THREE).grouping, "has several"),
        (lambda: Design(np.ones(3), [Term(**OF_THREE)]), "has 2 rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(LmmError, match=message):
        call()


def test_a_covariance_needs_to_be_one_only_where_it_is_used():
    K = np.eye(41)
    K[40, :2] = K[:2, 40] = 0.9
    groups = np.arange(120) % 40
    y = np.sin(groups) + np.cos(np.arange(120) ** 2) / 3
    fit = Design(np.ones(120), [Term(groups, known=KnownCovariance(K, rows=np.arange(40)))]).fit(y)
    assert fit.criterion == pytest.approx(Design(np.ones(120), [Term(groups)]).fit(y).criterion, abs=1e-8)
    with pytest.raises(LmmError, match=r"rows that have no data.*not positive semi-definite"):
        fit.blup(0)


def test_a_centred_genomic_matrix_may_leave_no_residual():
    """V is then singular along the intercept, and the restricted likelihood is that of K + 11'."""
    n, rng = 80, np.random.default_rng(0)
    markers = rng.normal(size=(n, 300))
    K = (markers - markers.mean(axis=0)) @ (markers - markers.mean(axis=0)).T / 300
    X, y = np.column_stack([np.ones(n), rng.normal(size=n)]), 5 + K @ rng.normal(size=n)
    fit = Design(X, [Term(np.arange(n), known=K)]).fit(y)
    assert fit.converged and fit.singular
    assert fit.criterion == pytest.approx(dense.evaluate(X, y, K + 1).criterion, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_two_traits_with_a_singular_residual_covariance(seed):
    size, rng = 60, np.random.default_rng(seed)
    K = np.linalg.inv(chain(size).toarray())
    animal, trait = np.divmod(np.arange(2 * size), 2)
    y = (3 * K @ rng.normal(size=(size, 2)) + rng.normal(size=(size, 1)) * [1, 0.7]).ravel()
    X, residual = np.eye(2)[trait], Residual("us", animal, trait)
    design = Design(X, [Term(animal, X, known=K)], residual=residual)
    ours, exact = (on_engine(design, engine).fit(y) for engine in ("henderson", "marginal"))
    assert ours.converged and ours.singular and exact.singular
    assert ours.criterion == pytest.approx(exact.criterion, abs=1e-4)
    assert ours.test([1, -1]).df_den == pytest.approx(exact.test([1, -1]).df_den, rel=1e-3)


def test_two_traits_may_leave_no_residual():
    size, rng = 200, np.random.default_rng(0)
    K = np.linalg.inv(chain(size).toarray())
    animal, trait = np.divmod(np.arange(2 * size), 2)
    X, y = np.eye(2)[trait], (K @ rng.normal(size=(size, 2)) @ [[1, 0.5], [0, 1]]).ravel()
    fit = on_engine(Design(X, [Term(animal, X, known=K)]), "henderson").fit(y)
    assert fit.converged and fit.singular
    assert fit.criterion == pytest.approx(dense.evaluate(X, y, np.kron(K, fit.cov_re[0])).criterion, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_ml_has_no_maximum_where_all_strata_lose_their_variance(seed):
    n, rng = 60, np.random.default_rng(seed)
    markers = rng.normal(size=(n, 300))
    K = (markers - markers.mean(axis=0)) @ (markers - markers.mean(axis=0)).T / 300
    design = Design(np.ones(n), [Term(np.arange(n), known=K)], residual=Residual(strata=np.arange(n) % 2))
    assert not design.fit(K @ rng.normal(size=n), method="ml").converged


def test_a_rounded_matrix_with_small_variances_can_be_simulated():
    scales = np.where(np.arange(70) < 5, 1e-2, 1)
    K = (genomic(70, 20) * np.outer(scales, scales)).round(7)
    term = Term(np.arange(140) % 70, known=K)
    drawn = Design(np.ones(140), [term]).solve(np.sin(np.arange(140)), [100]).simulate(2000, seed=0)[:]
    assert np.corrcoef(np.cov(drawn[:, :70].T).ravel(), K.ravel())[0, 1] > 0.98
