"""What a library needs of `lmmcore.core`, against the dense algebra and the formula layer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import lmmcore as lmm
from lmmcore import LmmError, core
from lmmcore.core import Columns, Design, Grouping, KnownCovariance, Parameter, Residual, Term

GROUPS, VISITS = 40, 4


@pytest.fixture(scope="module")
def data():
    """Shuffled rows, text labels, and a few missed visits."""
    rng = np.random.default_rng(3)
    person, t = np.divmod(np.arange(GROUPS * VISITS), VISITS)
    noise = rng.normal(size=(GROUPS, VISITS)) @ np.linalg.cholesky(0.5 ** np.abs(t[:4, None] - t[:4])).T
    table = pd.DataFrame({"id": [f"p{each:02}" for each in person], "t": t, "x": rng.normal(size=len(t))})
    table["arm"] = np.where(person % 2, "b", "a")
    table["y"] = 1 + table.x + 1.5 * rng.normal(size=GROUPS)[person] + noise.ravel() * (1 + person % 2)
    return table.sample(frac=0.95, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def X(data):
    return np.column_stack([np.ones(len(data)), data.x, data.t])


@pytest.fixture(scope="module")
def design(data, X):
    return Design(X, [Term(data.id)])


@pytest.fixture(scope="module")
def solution(data, design):
    return design.fit(data.y)


@pytest.fixture(scope="module")
def fit(data):
    return lmm.fit("y ~ x + t + (1 | id)", data)


def reml(V, X, y):
    W = np.linalg.inv(V)
    rest = y - X @ np.linalg.solve(X.T @ W @ X, X.T @ W @ y)
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ W @ X)[1]
    return logs + rest @ W @ rest + (len(y) - X.shape[1]) * np.log(2 * np.pi)


@pytest.mark.parametrize("with_strata", [False, True])
@pytest.mark.parametrize("structure", ["ar1", "cs", "toep", "us"])
def test_residuals_on_arrays(data, X, structure, with_strata):
    times = None if structure == "cs" else data.t
    residual = Residual(structure, data.id, times, strata=data.arm if with_strata else None)
    solution = Design(X, residual=residual).fit(data.y)
    fit = lmm.fit("y ~ x + t", data, residual=f"{structure}(t | id)" + " + by(arm)" * with_strata)
    assert solution.criterion == pytest.approx(fit.criterion, rel=1e-10)

    estimate, t, labels = solution.residual, data.t.to_numpy(), data.id.to_numpy()
    lags, rho = np.abs(t[:, None] - t), estimate.within[0, 1]
    C = {"ar1": rho**lags, "cs": np.where(lags, rho, 1)}.get(structure)
    C = estimate.within[np.ix_(t, t)] if C is None else C
    s = np.sqrt(estimate.stratum_variances)[(data.arm == "b").to_numpy() * int(with_strata)]
    V = solution.sigma**2 * np.outer(s, s) * C * (labels[:, None] == labels)
    assert solution.criterion == pytest.approx(reml(V, X, data.y.to_numpy()), rel=1e-10)
    assert_allclose(estimate.sd(), np.sqrt(V.diagonal()))
    again = pickle.loads(pickle.dumps(solution))
    assert again.test([0, 1, 0]).df_den == pytest.approx(fit.coef_table().df["x"], rel=1e-5)


def test_strata_alone_and_copies(data, X):
    strata = data.arm.to_numpy().copy()
    residual = Residual(strata=strata)
    strata[:] = "a"
    want = lmm.fit("y ~ x + t + (1 | id)", data, residual="by(arm)").criterion
    assert Design(X, [Term(data.id)], residual=residual).fit(data.y).criterion == pytest.approx(
        want, rel=1e-10
    )


PAIRS = [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {}, "needs a structure or strata"),
        (("ar2", PAIRS, [0, 1, 0, 1]), {}, "structure must be"),
        ((None, PAIRS), {"strata": PAIRS}, "Name its structure"),
        (("ar1",), {}, "needs groups"),
        (("toep", PAIRS), {}, "needs times"),
        (("ar1", PAIRS, [0, 1, 2]), {}, "one value for each of the 4 rows"),
        (("us", PAIRS, [0, 1, 2]), {}, "times has 3 labels"),
        (("ar1", PAIRS, [0, 1, 2, np.nan]), {}, "times is nan in row 3"),
        (("ar1", PAIRS, list("abab")), {}, "times must hold real numbers"),
        (("ar1", PAIRS, [0, 1, 5, 5]), {}, "rows 2 and 3 have the same group and the same time"),
        (("ar1", PAIRS, [0, 1, -1e308, 1e308]), {}, "beyond double precision"),
        (("cs", [0, 1, 2, 3]), {}, "Every group has one row"),
        (("cs", [0, 0, 1, None]), {}, "groups has missing labels"),
        (("us", PAIRS, [0, 1, 1, 2]), {}, "No group has both the visits 0 and 2"),
        (("us", [0] * 61, range(61)), {}, "at most 60 visits"),
        ((), {"strata": [1, 1, 1]}, "strata has 1 level"),
        ((), {"strata": list("aaab")}, "Stratum 1 .* has 1 row"),
        (("cs", PAIRS), {"strata": [0, 0, 1, 1, 1]}, "strata has 5 labels"),
    ],
)
def test_bad_residuals_are_refused(arguments, options, message):
    with pytest.raises(LmmError, match=message):
        Design(np.ones(4), residual=Residual(*arguments, **options))


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix, sparse.coo_array, KnownCovariance])
def test_known_covariances(data, X, convert):
    K = np.kron(np.eye(GROUPS // 2), [[1, 0.5], [0.5, 1.25]])
    term = Term(data.id, known=convert(K))
    solution = Design(X, [term]).fit(data.y)
    codes = np.searchsorted(term.levels, data.id)
    V = solution.cov_re[0][0, 0] * K[np.ix_(codes, codes)] + solution.sigma**2 * np.eye(len(data))
    assert solution.criterion == pytest.approx(reml(V, X, data.y.to_numpy()), rel=1e-10)
    want = lmm.fit("y ~ x + t + (1 | id)", data, known={"id": (K, term.levels)}).criterion
    assert solution.criterion == pytest.approx(want, rel=1e-10)


@pytest.mark.parametrize(
    ("K", "message"),
    [
        (np.eye(3), "has 3 rows. Give one for each of its 2 levels"),
        (np.ones((2, 3)), "must be square"),
        ([[1, np.nan], [np.nan, 1]], "missing or infinite"),
        (np.tril(np.ones((2, 2))), "not symmetric: it has . for '.' with '.'"),
        (np.array([[1, 2], [2, 1]]), "among 'a', 'b' it has the eigenvalue -1"),
        (np.zeros((2, 2)), "is zero"),
        (sparse.eye(2) * 1j, "real numbers"),
        (pd.DataFrame(np.eye(2), list("ba"), list("ba")), "taken by position"),
    ],
)
def test_bad_known_covariances_are_refused(K, message):
    with pytest.raises(LmmError, match=message):
        Term(list("abab"), known=K)


@pytest.mark.parametrize(
    "options", [{}, {"df": "kenward-roger"}, {"df": "residual"}, {"cov": "cr2"}], ids=lambda each: str(each)
)
def test_the_test_of_one_fit(solution, fit, options):
    one, row = solution.test([0, 1, 0], **options), fit.coef_table(**options).loc["x"]
    assert_allclose([one.estimate, one.se, one.df_den, one.t, one.p], row.iloc[:5], rtol=1e-8)
    joint = solution.test([[0, 1, 0], [0, 0, 1]], [1, 0], **options)
    assert_allclose(
        [joint.F, joint.df_num, joint.df_den, joint.p], fit.test("x = 1, t = 0", **options).iloc[0]
    )
    assert joint.estimate is joint.se is joint.t is None


def test_a_balanced_test_has_the_classical_df():
    y = np.random.default_rng(0).normal(size=(8, 5)) + np.arange(8)[:, None]
    found = Design(np.ones(40), [Term(np.arange(40) // 5)]).fit(y.ravel()).test([1], 2)
    want = stats.ttest_1samp(y.mean(axis=1), 2)
    assert_allclose([found.t, found.df_den, found.p], [want.statistic, 7, want.pvalue], rtol=1e-6)


def test_many_responses_with_rows_offset_and_values(data, design):
    rows = np.append(np.ones(len(data), bool), False)
    Y = np.append(data.y + data.t, 1e9)[:, None]
    found = design.fit_many(Y, contrast=[0, 1, 0], values=1, rows=rows, offset=data.t).test
    want = design.fit(data.y).test([0, 1, 0], 1)
    assert_allclose([found.t[0], found.df_den[0]], [want.t, want.df_den], rtol=1e-7)


def test_parameters_and_their_intervals(solution, fit):
    sd = Parameter("sd", 0)
    assert solution.value(sd) == pytest.approx(np.sqrt(solution.cov_re[0][0, 0]))
    assert_allclose(solution.wald_limits(sd), fit.confint().loc["sd(Intercept | id)"])
    assert solution.standard_error(Parameter("var", 0)) == pytest.approx(
        2 * solution.value(sd) * solution.standard_error(sd)
    )
    lower, upper = solution.profiles().limits(sd)
    assert lower < solution.value(sd) < upper
    share, lower, upper = solution.variance_share(0)
    assert lower < share == pytest.approx(fit.icc()["id"])
    assert share < upper < 1


def test_prediction_errors_are_those_of_hendersons_equations(data, X, solution):
    Z = pd.get_dummies(data.id).to_numpy(float)
    W, variance = np.hstack([X, Z]), solution.sigma**2
    inverse = np.linalg.inv(W.T @ W / variance + np.diag([0] * 3 + [1 / solution.cov_re[0][0, 0]] * GROUPS))
    want = np.einsum("ij,jk,ik->i", W, inverse, W)
    terms = [(Z.argmax(axis=1), None)]
    assert_allclose(solution.prediction_errors(X, terms).se ** 2, want)
    assert_allclose(
        solution.prediction_errors(X, terms, observed=True, weights=2).se ** 2, want + variance / 2
    )
    assert_allclose(solution.influence()[0], want / variance)


def test_refits_are_single_fits(design, solution):
    draws = solution.simulate(3, seed=1)
    refits = design.refit(draws, method="ml")
    singles = [design.fit(y, method="ml") for y in draws[:]]
    assert_allclose(refits.criterion, [each.criterion for each in singles])
    assert_allclose(refits.values(Parameter("sigma")), [each.sigma for each in singles])


def test_columns_and_groupings_are_read_in_place(data, X, solution):
    (x, t, y), finite = core.copy_columns([data[name].to_numpy() for name in "xty"])
    grouping, labels = Grouping.from_labels(data.id)
    design = Design(Columns(len(y), 3, {0: None, 1: x, 2: t}), [Term(grouping)])
    found = design.fit(Columns(len(y), 1, {0: y}))
    assert all(finite) and design.X.dense[1] is x and np.shares_memory(found.y, y)
    assert_array_equal(labels[design.terms[0].grouping.codes], data.id)
    assert_allclose(found.coef, solution.coef)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, s: Design(d.X, residual="ar1"), "must be a Residual"),
        (lambda d, s: Design(d.X, residual=Residual("cs", PAIRS)), "The residual has 4 rows"),
        (lambda d, s: Design(d.X, names=["a"]), "a name for each of the 3 columns"),
        (lambda d, s: s.test([1, 0]), "finite rows of 3 numbers"),
        (lambda d, s: s.test([[0, 1, 0], [0, 2, 0]]), "not independent"),
        (lambda d, s: s.test([0, 1, 0], [1, 2]), "values must be one finite number"),
        (lambda d, s: s.test([0, 1, 0], df="exact"), "df must be"),
        (lambda d, s: d.fit(s.y, method="3s").test([0, 1, 0]), "needs a likelihood"),
        (lambda d, s: s.tester().pairs(np.eye(3)), "families x rows x columns"),
        (lambda d, s: s.tester().joint([([[0, 1, 0], [0, 2, 0]], 0)]), "not independent"),
        (lambda d, s: s.value(Parameter("sd", 1)), "The model has no"),
        (lambda d, s: s.value(Parameter("cor", 0, 0, 0)), "The model has no"),
        (lambda d, s: s.value(Parameter("coef", row=-1)), "The model has no"),
        (lambda d, s: s.standard_error(Parameter("rho")), "no standard error"),
        (lambda d, s: s.profiles().limits(Parameter("var", 0)), "no profile"),
        (lambda d, s: s.variance_share(1), "no term 1"),
        (lambda d, s: s.joint_ranef_cov([]), "one or more terms"),
        (lambda d, s: s.prediction_errors(np.ones((1, 2))), "X has 2 columns"),
        (lambda d, s: s.prediction_errors(np.ones((1, 3)), [([GROUPS], None)]), "from -1 to 39"),
        (lambda d, s: s.prediction_errors(np.ones((1, 3)), weights=2), "observed=True"),
        (lambda d, s: s.prediction_errors(np.ones((1, 3)), observed=True), "a pair"),
        (
            lambda d, s: s.prediction_errors(
                np.ones((1, 3)), [([0], None)], observed=True, residual=Residual("cs", [0])
            ),
            "have no structure",
        ),
        (lambda d, s: s.simulate(2)[0], "read by slices"),
        (lambda d, s: d.refit(np.ones((2, d.nobs))), "use fit_many"),
        (lambda d, s: d.refit(s.simulate(2)).values(Parameter("rho")), "with_rho=True"),
        (lambda d, s: d.refit_clusters(s.y, PAIRS, 2), "clusters has 4 labels"),
        (lambda d, s: d.fit_many(s.y[:, None], values=1), "Give its contrast"),
        (lambda d, s: d.fit_many(s.y[:, None], rows=[True]), "rows chooses 1"),
        (lambda d, s: core.LassoSolver([1, 2], np.eye(2), [1, -1]), "zero or more"),
    ],
)
def test_bad_calls_are_refused(design, solution, call, message):
    with pytest.raises(LmmError, match=message):
        call(design, solution)


def test_the_way_down_from_a_formula(data):
    table = data.assign(x=data.x.mask(data.index == 5))
    model = lmm.Model("y ~ scale(x) + arm + (1 | id)", table, offset=table.t.to_numpy())
    fit = model.fit()
    assert_array_equal(model.design.fit(fit.solution.y).coef, fit.coef)
    matrix = fit.model_matrix()
    assert list(matrix.columns) == list(fit.coef.index)
    assert_allclose(matrix @ fit.coef + table.t.drop(5), fit.predict(random=False))
    new = fit.model_matrix(table[["x", "arm"]].iloc[3:8])
    assert new.loc[5].isna().all()
    pd.testing.assert_frame_equal(new.drop(5), matrix.loc[[3, 4, 6, 7]])


def test_a_model_from_chunks_refuses_what_needs_rows(data, fit):
    model = lmm.Model.from_chunks("y ~ x + t + (1 | id)", lambda: [data[:70], data[70:]])
    chunked = model.fit()
    assert not model.design.has_rows
    assert chunked.solution.test([0, 1, 0]).p == pytest.approx(fit.solution.test([0, 1, 0]).p, rel=1e-5)
    assert_array_equal(chunked.model_matrix(data), fit.model_matrix())
    solution = chunked.solution
    for call in (chunked.model_matrix, solution.influence, solution.simulate, lambda: solution.y):
        with pytest.raises(LmmError, match="needs the rows"):
            call()


def test_residuals_in_shards(data, X):
    def shard(at, strata):
        part = data[at]
        return core.Shard(X[at], [], part.y, residual=Residual("us", part.id, part.t, strata=strata[at]))

    first = (data.id < "p20").to_numpy()
    whole = Design(X, residual=Residual("us", data.id, data.t, strata=data.arm)).fit(data.y)
    found = core.ShardedDesign([shard(first, data.arm), shard(~first, data.arm)]).fit()
    assert found.criterion == pytest.approx(whole.criterion, rel=1e-9)
    with pytest.raises(LmmError, match="visits, arms or strata differ"):
        core.ShardedDesign([shard(first, data.arm), shard(~first, data.arm.str.upper())])
    with pytest.raises(LmmError, match="does not go with shards"):
        core.Shard(X, [Term(data.id, known=np.eye(GROUPS))], data.y)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_the_compiled_results_pickle(solution, protocol):
    data = solution._data
    point, search = pickle.loads(pickle.dumps((data.point, data.search), protocol))
    assert_array_equal(search.findings.history, data.search.findings.history)
    jacobians = [core._native.covariance_jacobians(data.compiled.model, each) for each in (point, data.point)]
    assert_array_equal(*jacobians)


def test_a_basis_beside_a_residual(data, X):
    residual = Residual(strata=data.arm)
    plain = Design(X, [Term(data.id)], residual=residual).fit(data.y)
    linear = Design(X, [Term(data.id, basis={"a": [[2.0]]})], residual=residual).fit(data.y)
    assert linear.theta["a"] == pytest.approx(plain.cov_re[0][0, 0] / 2, rel=1e-4)


def test_what_a_design_shows_cannot_be_changed(data, design):
    for each in (design, lmm.Model("y ~ x + (1 | id)", data).design):
        for array in (each.X.dense[1], each.terms[0].grouping.codes):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1


def test_arrays_that_cannot_be_read_in_place_are_refused(design):
    with pytest.raises(LmmError, match="cannot be read in place"):
        Design(np.ones(4), [Term(Grouping(np.array(PAIRS, np.int64), 2))])
    with pytest.raises(LmmError, match="cannot be read in place"):
        Design(Columns(4, 1, {1: None}))
    with pytest.raises(LmmError, match="contiguous float64"):
        design.fit(Columns(design.nobs, 1, {0: np.arange(design.nobs)}))
