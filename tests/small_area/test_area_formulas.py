"""The blockwise formulas against dense ones, and what must not change an answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from area_oracle import dense_answers, make_areas, unit
from numpy.testing import assert_allclose
from scipy.stats import chi2, studentized_range

import lmmcore as lmm
from lmmcore._common.ranges import range_quantile, range_tail
from lmmcore.small_area import _clusters, _conditional, eblup

ANY = [unit(3, (i, j)) for i in range(3) for j in range(i + 1)]
VARIANCES = [unit(3, (j, j)) for j in range(3)]
RANDOM = {
    "(1 | g)": (1, [np.eye(1)]),
    "(x | g)": (2, [each[:2, :2] for each in ANY[:3]]),
    "(x + z | g)": (3, ANY),
    "(x + z || g)": (3, VARIANCES),
    "(x | g) + (0 + z | g)": (3, [*ANY[:3], VARIANCES[2]]),
    "diag(x + z | g, hom=TRUE)": (3, [np.eye(3)]),
    "cs(x + z | g, hom=TRUE)": (3, [np.eye(3), 1 - np.eye(3)]),
    "toep(x + z | g, hom=TRUE)": (3, [np.eye(3), unit(3, (0, 1), (1, 2)), unit(3, (0, 2))]),
    "ar1(x | g)": (2, [np.eye(2), 1 - np.eye(2)]),
}
SLOPES = "y ~ x + z + u + (x | g)"


def assert_same(found, expected, rtol=1e-6):
    assert_allclose(found.table().drop(columns="n"), expected.table().drop(columns="n"), rtol=rtol)
    for law in ("marginal", "conditional"):
        tests = [each.test(None, expected.estimate + 0.5, law=law) for each in (found, expected)]
        assert_allclose(*tests, rtol=30 * rtol)


@pytest.mark.filterwarnings("ignore:As in lme4, the:lmmcore.FormulaWarning")
@pytest.mark.parametrize("sigma", [None, 1.2])
@pytest.mark.parametrize("random", RANDOM)
def test_against_dense_formulas(random, sigma):
    data, (size, basis) = make_areas(), RANDOM[random]
    fit = lmm.fit(f"y ~ x + z + u + {random}", data, weights="w", sigma=sigma)
    X = np.column_stack([np.ones(len(data)), data.x, data.z, data.u])
    dense = dense_answers(fit, data, X, X[:, :size], basis, data.w, sigma is not None)
    found = eblup(fit)
    assert_allclose(found.estimate, dense["estimate"], rtol=1e-9)
    assert_allclose(found._conditional.bias(None)[0], dense["bias"], atol=1e-9)
    for law, noncentrality in (("marginal", 0), ("conditional", max(dense["excess"], 0))):
        assert_allclose(found.covariance(law=law), dense[law], atol=1e-10)
        statistic = dense["estimate"] @ np.linalg.solve(dense[law], dense["estimate"])
        row = found.test(None, law=law).iloc[0]
        assert_allclose([row.chi2, row.noncentrality], [statistic, noncentrality], rtol=1e-7)


def test_clusters_with_fewer_rows_than_effects_have_an_estimable_mean():
    data = make_areas(1, 30, (1, 6))
    fit = lmm.fit(SLOPES, data)
    X = np.column_stack([np.ones(len(data)), data.x, data.z, data.u])
    dense, found = dense_answers(fit, data, X, X[:, :2], RANDOM["(x | g)"][1]), eblup(fit)
    assert found.table().n.min() == 1
    assert_allclose(found._conditional.bias(None)[0], dense["bias"], atol=1e-8)
    assert_allclose(found.test(None, law="conditional").noncentrality, dense["excess"], rtol=1e-7)
    with pytest.raises(lmm.LmmError, match="fewer rows than effects"):
        eblup(fit, l={"x": 1}, h={"x": 1}).contains(0, law="conditional")


def test_a_zero_variance_keeps_the_marginal_set():
    data = make_areas()
    data["y"] -= data.groupby("g").y.transform("mean")
    with pytest.warns(lmm.SingularFitWarning):
        fit = lmm.fit("y ~ u + (1 | g)", data)
    X = np.column_stack([np.ones(len(data)), data.u])
    found = eblup(fit)
    assert_allclose(
        found.covariance(), dense_answers(fit, data, X, X[:, :1], [np.eye(1)])["marginal"], atol=1e-11
    )
    assert found.contains(0)
    for call in (found.tukey, lambda: found.contains(0, law="conditional")):
        with pytest.raises(lmm.LmmError, match="fit is singular"):
            call()

    population = pd.DataFrame({"g": ["a00", "a01", "b", "c", "d"], "u": [0, 1, 2, 3.5, -1]})
    some = eblup(fit, population[:4])
    point = np.array([0.3, -0.2, 0.5, 0.1])
    expected = point @ np.linalg.solve(some.covariance(), point)
    assert_allclose(some.test(None, some.estimate + point).chi2, expected, rtol=1e-9)
    with pytest.raises(lmm.LmmError, match="3 parameters have no random part"):
        eblup(fit, population).contains(0)


@pytest.mark.parametrize(("shift", "scale"), [(2000, 1), (1.7e9, 3e3), (0, 1e-9)])
def test_the_units_of_a_covariate_do_not_matter(shift, scale):
    data = make_areas()
    assert_same(eblup(lmm.fit(SLOPES, data.assign(x=shift + scale * data.x))), eblup(lmm.fit(SLOPES, data)))


def test_aliased_columns_dropped_rows_and_the_scale_of_weights():
    data = make_areas()
    messy = pd.concat(
        [data[::-1], data[:5].assign(y=np.nan), data[:3].assign(w=0.0, g="none")], ignore_index=True
    )
    with pytest.warns(lmm.AliasedColumnWarning):
        fit = lmm.fit("y ~ x + I(2 * x) + z + u + (x | g)", messy, weights=1e6 * messy.w)
    assert_same(eblup(fit), eblup(lmm.fit(SLOPES, data, weights="w")))
    with pytest.raises(lmm.LmmError, match="not estimable"):
        eblup(fit, l={"x": 1}, h={"x": 1})


def test_the_default_is_the_mean_of_the_fitted_values_with_the_offset():
    data = make_areas().assign(side=lambda table: table.z > 0)
    fit = lmm.fit("y ~ x + offset(u) + (1 | g:side)", data, weights="w")
    expected = fit.fitted.groupby([data.g, data.side]).mean()
    for found in (eblup(fit), eblup(fit, data)):
        assert found.estimate.index.equals(expected.index)
        assert_allclose(found.estimate, expected)
        assert found.contains(expected[::-1])
    with pytest.warns(lmm.DataWarning):
        assert len(found.tukey(expected.index[:3].tolist())) == 3


def test_no_fixed_effects():
    data = make_areas()
    fit = lmm.fit("y ~ 0 + (1 | g)", data)
    dense = dense_answers(fit, data, np.empty((len(data), 0)), np.ones((len(data), 1)), [np.eye(1)])
    found = eblup(fit)
    for law in ("marginal", "conditional"):
        assert_allclose(found.covariance(law=law), dense[law], atol=1e-10)
        assert found.contains(found.estimate, law=law)


def test_sparse_columns_and_small_batches(monkeypatch):
    rng = np.random.default_rng(2)
    data = make_areas(2, 100, (40, 60))
    data["f"] = rng.integers(45, size=len(data))
    sparse = lmm.fit("y ~ factor(f) + x + (x | g)", data, weights="w")
    assert sparse.solution._data.compiled.X.sparse
    columns = {f"f{j}": (data.f == j) * 1.0 for j in range(1, 45)}
    expected = eblup(lmm.fit(f"y ~ {' + '.join(columns)} + x + (x | g)", data.assign(**columns), weights="w"))
    whole = expected.test(None, law="conditional")
    monkeypatch.setattr(_clusters, "_ENTRIES_AT_ONCE", 50_000)
    monkeypatch.setattr(_conditional, "_ENTRIES_AT_ONCE", 6000)
    assert_allclose(eblup(sparse).table(), expected.table(), rtol=1e-6)
    assert_allclose(eblup(sparse).test(None, law="conditional"), whole, rtol=1e-6)


def test_a_population_with_clusters_that_have_no_sample():
    data = make_areas()
    fit = lmm.fit(SLOPES, data)
    means = data.groupby("g", as_index=False).mean()
    new = pd.DataFrame({"g": ["a055", "zz"], "x": [2.0, -1], "z": [0.5, 0], "u": [1.0, 2]})
    found, plain = eblup(fit, pd.concat([new, means[2:][::-1]])), eblup(fit)
    table, sampled = found.table(), means.g[2:].tolist()
    assert table.index.tolist() == sorted([*sampled, *new.g])
    assert_allclose(table.loc[sampled], plain.table().loc[sampled])

    X = np.column_stack([np.ones(2), new.x, new.z, new.u])
    error = np.diag(X @ fit.vcov.to_numpy() @ X.T + X[:, :2] @ fit.cov_re["g"].to_numpy() @ X[:, :2].T)
    assert_allclose(table.loc[new.g, ["n", "estimate", "mse"]].T, [[0, 0], X @ fit.coef, error])

    contrast = {"a03": 1, "a09": -1}
    assert_allclose(found.test(contrast, law="conditional"), plain.test(contrast, law="conditional"))
    with pytest.raises(lmm.LmmError, match="no sample"):
        found.contains(0, law="conditional")
    with pytest.raises(lmm.LmmError, match="no sample from 'zz'"):
        found.tukey(["a03", "zz"])


def test_given_multipliers_in_every_form():
    data = make_areas()
    fit = lmm.fit(SLOPES, data)
    means = data.assign(Intercept=1.0).groupby("g")[["u", "z", "x", "Intercept"]].mean()
    fixed, random = means[fit.coef.index], means[["Intercept", "x"]]
    assert_same(eblup(fit, l=fixed.to_numpy(), h=random.to_numpy()), eblup(fit), 1e-10)
    assert_allclose(eblup(fit, l=means[3:8], h=random[3:8][::-1]).table(), eblup(fit).table()[3:8])
    assert_allclose(eblup(fit, l={}, h=[0, 1]).estimate, fit.ranef["g"].x)
    with pytest.raises(lmm.LmmError, match="held fixed"):
        eblup(fit, l={}, h=[0, 1]).contains(0, law="conditional")


@pytest.mark.parametrize("law", ["marginal", "conditional"])
def test_a_hypothesis_depends_on_the_span_of_its_rows(law):
    found = eblup(lmm.fit(SLOPES, make_areas()))
    centring, a = np.eye(14) - 1 / 14, np.linspace(0, 1, 14)
    steps = found.test(np.diff(np.eye(14), axis=0), a, law=law)
    assert steps.df.item() == 13
    assert_allclose(found.test(centring * np.geomspace(1e-9, 1e9, 14)[:, None], a + 7, law=law), steps)
    assert_allclose(found.test(np.eye(14), a, law=law), found.test(None, a, law=law))


def test_the_projection_is_the_nearest_point_on_the_edge():
    found = eblup(lmm.fit(SLOPES, make_areas()))
    L, estimate, covariance = np.diff(np.eye(14)[:6], axis=0), found.estimate, found.covariance().to_numpy()
    a = np.linspace(0, 1, 14)
    moved, observed = found.project(L, a, level=0.9), found.test(L, a).chi2.item()
    assert moved[6:].equals(estimate[6:])
    rest = L @ (moved - a)
    assert 0 < chi2.ppf(0.9, 5) - rest @ np.linalg.solve(L @ covariance @ L.T, rest) < 1e-7
    # By the triangle inequality no point of the set is nearer than this.
    step = (moved - estimate)[:6]
    distance = np.sqrt(step @ np.linalg.solve(covariance[:6, :6], step))
    assert_allclose(distance, observed**0.5 - chi2.ppf(0.9, 5) ** 0.5)
    assert found.project(L, estimate + 0.01).equals(estimate)
    assert_allclose(found.project(None, a), found.project(np.eye(14), a))


def test_equal_sizes_draw_no_warning_and_results_are_copies():
    found = eblup(lmm.fit("Reaction ~ Days + (Days | Subject)", lmm.datasets.load("sleepstudy")))
    assert len(found.tukey()) == 18 * 17 / 2
    before = found.table().copy()
    for result in (found.estimate, found.mse, found.table()):
        result.iloc[:] = 0
    assert pickle.loads(pickle.dumps(found)).table().equals(before)


@pytest.mark.parametrize("count", [2, 7, 1000])
def test_the_range_distribution(count):
    q = np.array([0, 0.3, 2, 5, 7.5])
    assert_allclose(range_tail(q, count), studentized_range.sf(q, count, np.inf), rtol=1e-7, atol=1e-11)
    assert_allclose(studentized_range.cdf(range_quantile(0.99, count), count, np.inf), 0.99)
    # Far out, the pairs exceed the value one at a time.
    assert_allclose(
        range_tail(np.array([30, 1e9]), count), [count * (count - 1) / 2 * chi2.sf(450, 1), 0], rtol=1e-9
    )


def test_many_clusters():
    rng = np.random.default_rng(3)
    count = 50_000
    mu, variance = rng.normal(size=count), rng.uniform(0.5, 2, count)
    data = {"g": np.arange(count), "y": rng.normal(mu, variance**0.5)}
    found = eblup(lmm.fit("y ~ 1 + (1 | g)", data, weights=1 / variance, sigma=1))
    assert_allclose(found.mse.mean(), ((found.estimate - mu) ** 2).mean(), rtol=0.03)
    assert found.contains(mu, level=0.999)
    assert not found.contains(mu + rng.normal(0, 0.3, count), level=0.999)
    assert found.test({0: 1, 9: -1}, mu, law="conditional").df.item() == 1
    for call in (found.covariance, lambda: found.contains(mu, law="conditional")):
        with pytest.raises(lmm.LmmError, match="the limit is 5,000"):
            call()


def test_with_a_huge_variance_ratio_the_means_are_those_of_the_data():
    data = make_areas()
    data["y"] += 1e6 * np.random.default_rng(5).normal(size=14)[pd.factorize(data.g)[0]]
    fit = lmm.fit("y ~ x + u + (1 | g)", data)
    found, groups = eblup(fit), data.groupby("g").y
    expected = (1 / groups.size()).sum()
    for law in ("marginal", "conditional"):
        assert_allclose(
            found.test(None, groups.mean() + fit.sigma / groups.size(), law=law).chi2, expected, rtol=1e-4
        )


def test_a_contrast_can_be_estimable_where_its_parts_are_not():
    found = eblup(lmm.fit(SLOPES, make_areas()), l={}, h={"x": 1})
    slopes = eblup(lmm.fit(SLOPES, make_areas()), l={"x": 1}, h={"x": 1})
    contrast = {"a01": 1, "a02": -1}
    assert_allclose(found.test(contrast, law="conditional"), slopes.test(contrast, law="conditional"))
    fixed = eblup(lmm.fit(SLOPES, make_areas()), l={"z": 1}, h={})
    assert fixed.test({"a01": 1}, law="conditional").df.item() == 1
    with pytest.raises(lmm.LmmError, match="held fixed"):
        eblup(lmm.fit(SLOPES, make_areas()), l={"u": 1}, h={}).test({"a01": 1}, law="conditional")


@pytest.mark.filterwarnings("ignore::lmmcore.LmmWarning")
@pytest.mark.parametrize("random", ["ar1(x | g)", "cs(x + z | g, hom=TRUE)", "toep(x + z | g, hom=TRUE)"])
def test_a_correlation_keeps_its_error_where_the_variance_is_zero(random):
    data, (size, basis) = make_areas(), RANDOM[random]
    X = np.column_stack([np.ones(len(data)), data.x, data.z, data.u])
    Z = (pd.get_dummies(data.g).to_numpy(float)[:, :, None] * X[:, None, :3]).reshape(len(data), -1)
    data["y"] -= Z @ np.linalg.lstsq(Z, data.y, rcond=None)[0]
    fit = lmm.fit(f"y ~ x + z + u + {random}", data)
    assert not fit.cov_re["g"].to_numpy().any()
    dense = dense_answers(fit, data, X, X[:, :size], basis)
    assert_allclose(eblup(fit).covariance(), dense["marginal"], atol=1e-10)


def test_the_parts_of_the_error_keep_their_digits_at_a_huge_variance_ratio():
    data = make_areas(sizes=(6, 7))
    data["y"] += 1e6 * np.random.default_rng(5).normal(size=14)[pd.factorize(data.g)[0]]
    fit = lmm.fit("y ~ 1 + (1 | g)", data, sigma=1)
    table, total = eblup(fit).table(), 1 + 6 * fit.cov_re["g"].iloc[0, 0]
    assert_allclose(table.g1, (1 - 1 / total) / 6, rtol=1e-12)
    assert_allclose(table.g3, 2 / (6 * 13 * total), rtol=1e-9)
