"""Simulation and the three bootstraps: the draws' moments, and every batch against single fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from interval_cases import fit_quietly, load
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import designs
import lmmcore as lmm
import oracle
from lmmcore.core._batches.batch import fit_resamples, fit_responses
from lmmcore.core._batches.extras import Extras
from lmmcore.core._batches.simulation import resample_responses, rescaled_pools, simulate_responses
from lmmcore.core._fitting import read_request

KINDS = ["parametric", "residual", "cluster"]


def assert_row_is(batch, row, single):
    assert batch.status[row] == 0
    assert batch.criterion[row] == pytest.approx(single.criterion, abs=1e-7)
    assert_allclose(batch.coef[row], single.coef, rtol=1e-5, atol=1e-7)
    assert_allclose(batch.se[row], single.se, rtol=1e-5)
    entries = np.concatenate([[], *(cov.ravel() for cov in single.cov_re)])
    assert_allclose(batch.sigma[row] ** 2 * batch.covariances[row], entries, rtol=1e-5, atol=1e-7)
    assert batch.ratio[row] == pytest.approx(single.diagnostics.rho, rel=1e-5)
    assert batch.singular[row] == single.singular


@pytest.mark.parametrize("draw", [simulate_responses, resample_responses])
@pytest.mark.parametrize("name", ["weighted", "known_sigma", "overlapping_terms"])
def test_draws_have_the_fitted_moments(name, draw):
    problem = designs.make(name)
    solution, count = problem.design().fit(problem.y), 4000
    V = solution.sigma**2 * np.diag(
        np.ones(len(problem.y)) if problem.weights is None else 1 / problem.weights
    )
    for term, cov in zip(problem.terms, solution.cov_re, strict=True):
        Z = oracle.expand(term["groups"], term["Z"])
        V += Z @ np.kron(np.eye(Z.shape[1] // len(cov)), cov) @ Z.T
    errors = draw(solution._data, 1)(slice(0, count)) - problem.X @ solution.coef
    white = np.linalg.solve(np.linalg.cholesky(V), errors.T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    # The eigenvalues of a sample covariance of white noise keep to the Marchenko-Pastur range.
    roots, spread = np.sqrt(np.linalg.eigvalsh(white @ white.T / count)), np.sqrt(len(V) / count)
    assert_allclose(roots[[0, -1]], [1 - spread, 1 + spread], atol=0.02)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_a_replicate_does_not_depend_on_the_slices(kind, sleep_fit):
    first, again = (sleep_fit.solution.simulate(200, seed=3, kind=kind) for _ in range(2))
    whole = first[:]
    for block in (slice(199, 200), slice(0, 1), slice(70, 160), slice(75, 150)):
        assert_array_equal(again[block], whole[block])
    assert len(np.unique(whole[:, :9], axis=0)) == 200


@pytest.mark.parametrize("name", ["weighted", "merged_terms", "fully_crossed", "single_6"])
def test_pools_have_exactly_the_estimated_covariances(name):
    problem = designs.make(name)
    solution = problem.design().fit(problem.y)
    for pool, cov in zip(rescaled_pools(solution._data), [solution.sigma**2, *solution.cov_re], strict=True):
        assert_allclose(pool.mean(axis=0), 0, atol=1e-12)
        assert_allclose(pool.T @ pool / len(pool), cov, atol=1e-10)


def test_pools_keep_the_shape_of_the_residuals():
    fit = lmm.fit("Yield ~ 1 + (1 | Batch)", load("Dyestuff"))
    residuals, modes = rescaled_pools(fit.solution._data)
    assert_allclose(residuals, fit.sigma * stats.zscore(fit.residuals))
    assert_allclose(stats.zscore(modes), stats.zscore(fit.solution.ranef[0]))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "name", ["no_random_term", "no_fixed_effect", "weighted", "known_sigma", "merged_terms", "nested"]
)
def test_batches_are_single_fits(name, method):
    problem = designs.make(name)
    design = problem.design()
    responses = simulate_responses(design.fit(problem.y)._data, 2)
    request = read_request(design._compiled, method, "auto", lmm.Control(threads=2))
    batch = fit_responses(design._compiled, responses, 3, request, Extras(keep=("ratio",)))
    for row, y in enumerate(responses(slice(0, 3))):
        assert_row_is(batch, row, design.fit(y, method=method))


@pytest.mark.parametrize(
    ("name", "cluster", "nested"),
    [("nested", 2, {0, 1, 2}), ("weighted", 0, {0}), ("merged_terms", 1, {1, 3}), ("known_sigma", 1, {1})],
)
def test_resamples_are_single_fits_of_the_stacked_clusters(name, cluster, nested):
    problem = designs.make(name)
    design = problem.design()
    clusters = design._compiled.terms[cluster].grouping
    draws = np.random.default_rng(0).integers(0, clusters.num_levels, (2, clusters.num_levels), np.int32)
    request = read_request(design._compiled, "reml", "auto", None)
    batch = fit_resamples(design._compiled, problem.y, clusters.codes, draws.__getitem__, 2, request)
    for row, drawn in enumerate(draws):
        copy, rows = np.nonzero(drawn[:, None] == clusters.codes)
        stacked = problem.take(rows)
        for term in nested:
            stacked.terms[term]["groups"] = stacked.terms[term]["groups"] + 1000 * copy
        assert_row_is(batch, row, stacked.design().fit(stacked.y))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_replicates_are_refits_of_simulate(method, sleep_table):
    table = sleep_table.assign(o=3.0 * sleep_table.Days, w=np.arange(180) % 4).set_axis(np.arange(180)[::-1])
    model = lmm.Model("Reaction ~ Days + (1 | Subject)", table, offset="o", weights="w")
    fit = model.fit(method=method)
    drawn, replicates = fit.simulate(3, seed=8), fit.bootstrap(3, seed=8).replicates
    assert drawn.index.equals(fit.fitted.index)
    assert list(replicates) == ["Intercept", "Days", "var(Intercept | Subject)", "sigma2", "rho"]
    for j in range(3):
        refit = model.fit(y=drawn[j], method=method)
        variance = refit.cov_re["Subject"].iloc[0, 0]
        expected = [*refit.coef, variance, refit.sigma**2, variance / refit.sigma**2]
        assert_allclose(replicates.loc[j], expected, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_alone_decides(kind, sleep_fit):
    one, three, other = (
        sleep_fit.bootstrap(n, kind=kind, seed=seed, control=lmm.Control(threads=threads)).replicates
        for n, seed, threads in [(40, 1, 1), (100, 1, 3), (40, 2, 1)]
    )
    pd.testing.assert_frame_equal(one, three.iloc[:40], check_exact=True)
    assert (one.Days != other.Days).all()


def test_a_generator_is_advanced(sleep_fit):
    rng = np.random.default_rng(1)
    first = sleep_fit.simulate(seed=rng)
    assert first.equals(sleep_fit.simulate(seed=np.random.default_rng(1)))
    assert not first.equals(sleep_fit.simulate(seed=rng))


def test_table_follows_its_definitions(sleep_fit):
    result = sleep_fit.bootstrap(200, seed=4)
    table, replicates = result.table(level=0.9), result.replicates
    assert_allclose(table[["lower", "upper"]], replicates.quantile([0.05, 0.95]).T)
    assert_allclose(table.bias, replicates.mean() - table.estimate)
    assert_allclose(table.rmse**2, replicates.var() + table.bias**2)
    assert_allclose(table.p, 2 * stats.norm.sf(table.estimate.abs() / table.rmse), atol=1e-300)
    assert table.estimate["rho"] == sleep_fit.diagnostics.rho
    limits = sleep_fit.confint(method="bootstrap", n=200, seed=4, level=0.9)
    assert limits.equals(pickle.loads(pickle.dumps(result)).confint(level=0.9))
    assert_allclose(limits.loc["sigma"], np.quantile(np.sqrt(replicates.sigma2), [0.05, 0.95]))
    assert "200 replicates, 0 failed" in repr(result)


def test_table_2_of_ndong_nguema():
    """The paper's figures are from 1,000 replicates too, so each sd has an error of about 3%."""
    fit = lmm.fit("angle ~ 0 + temp + (1 | recipe:replicate)", load("cake"))
    table = fit.bootstrap(1000, kind="residual", seed=1).table()
    assert_allclose(table.sd, [0.004798, 9.850, 1.946, 0.5226], rtol=0.1)
    printed = [[0.1519, 0.1705], [20.77, 60.00], [17.01, 24.64], [1.003, 2.978]]
    assert ((table[["lower", "upper"]] - np.array(printed)).abs().max(axis=1) < 0.4 * table.sd).all()


def test_failures_are_counted(sleep_table):
    table = sleep_table.assign(rare=(sleep_table.Subject == sleep_table.Subject[0]) * sleep_table.Days)
    fit = lmm.fit("Reaction ~ Days + rare + (1 | Subject)", table)
    with pytest.warns(lmm.ConvergenceWarning, match="of 60 replicates failed.*rank_lost"):
        result = fit.bootstrap(60, kind="cluster", seed=1)
    lost = result.status == "rank_lost"
    assert 10 < result.failed == lost.sum() < 35
    assert result.replicates.isna().all(axis=1).equals(lost)
    assert (result.table().n == 60 - result.failed).all()
    with pytest.warns(lmm.ConvergenceWarning, match="not_converged: 5"):
        result = fit.bootstrap(5, seed=1, control=lmm.Control(max_iterations=0))
    assert result.table().lower.isna().all()


@pytest.mark.parametrize("kind", KINDS)
def test_singular_fits_and_aliased_columns(kind):
    fit = fit_quietly("Yield ~ one + (1 | Batch)", load("Dyestuff2").assign(one=1.0))
    result = fit.bootstrap(50, kind=kind, seed=1)
    assert result.table().n.tolist() == [50, 0, 50, 50, 50]
    assert result.singular == (result.replicates.rho == 0).sum() > 10


def test_clusters_are_the_coarsest_grouping():
    fit = lmm.fit("strength ~ 1 + (1 | batch/cask)", load("Pastes"))
    default, named = (fit.bootstrap(5, kind="cluster", seed=1, cluster=name) for name in (None, "batch"))
    assert default.replicates.equals(named.replicates)
    crossed = lmm.fit("diameter ~ 1 + (1 | plate) + (1 | sample)", load("Penicillin"))
    with pytest.raises(lmm.LmmError, match="crossed"):
        crossed.bootstrap(5, kind="cluster")
    assert crossed.bootstrap(5, kind="cluster", cluster="plate", seed=1).failed == 0


def test_confint_takes_every_option_of_the_bootstrap(capsys):
    crossed = lmm.fit("diameter ~ 1 + (1 | plate) + (1 | sample)", load("Penicillin"))
    options = {"n": 20, "kind": "cluster", "cluster": "plate", "seed": 1}
    limits = crossed.confint(method="bootstrap", control=lmm.Control(progress=True), **options)
    assert "20/20" in capsys.readouterr().err
    assert limits.equals(crossed.bootstrap(**options).confint())
    with pytest.raises(lmm.LmmError, match="cluster is for method='bootstrap'"):
        crossed.confint(cluster="plate")


def test_more_responses_than_fit_in_memory(sleep_fit):
    with pytest.raises(lmm.LmmError, match="1,000,000,000,000 responses of 180 rows"):
        sleep_fit.simulate(10**12)
    with pytest.raises(lmm.LmmError, match="results of 1,000,000,000,000 fits"):
        sleep_fit.bootstrap(10**12, seed=1, control=lmm.Control(progress=False))
    with pytest.raises(lmm.LmmError, match="the limit is 10,000"):
        sleep_fit.profile(points=10**12)


def test_progress(sleep_fit, capsys):
    sleep_fit.bootstrap(20, seed=1)
    assert not capsys.readouterr().err
    sleep_fit.bootstrap(20, seed=1, control=lmm.Control(progress=True))
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"n": 1}, "at least 2"),
        ({"kind": "wild"}, "'residual'"),
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
        ({"cluster": "Subject"}, "kind='cluster'"),
        ({"kind": "cluster", "cluster": "Days"}, "'Subject'"),
        ({"control": {"threads": 1}}, "Control"),
    ],
)
def test_bootstrap_refusals(options, phrase, sleep_fit):
    with pytest.raises(lmm.LmmError, match=phrase):
        sleep_fit.bootstrap(**options)
