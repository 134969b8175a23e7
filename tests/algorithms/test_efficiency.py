"""Longford's estimators, their exact errors, and the simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper_cases import FIGURES, fit_quietly, table, variances
from scipy.optimize import minimize_scalar

import lmmcore as lmm
import oracle
from lmmcore.efficiency import estimates, risk, simulate

LONGFORD = FIGURES["longford"]
NAMES = {"ML": "ml", "REML": "reml", "minMSE": "minimum_mse"}
COLUMNS = {
    "sigma2_B_truncated": "variance",
    "omega_truncated": "ratio",
    "sigma2_B_improper": "variance_improper",
    "omega_improper": "ratio_improper",
    "sigma2_W_of_constrained_fit": "residual",
}


def with_covariates(sd, seed=1):
    rng, g = np.random.default_rng(seed), np.arange(60) // 5
    z, u = rng.standard_normal((12, 5)), rng.standard_normal(12)[g]
    y = sd * rng.standard_normal(12)[g] + rng.standard_normal(60)
    return {"y": y, "g": g, "u": u, "z": 7 + (z - z.mean(1, keepdims=True)).ravel(), "mixed": z.ravel()}


def dense_improper(X, g, y, method):
    """The ratio and the residual variance at the local optimum that is reached from zero."""

    def at(ratio):
        return oracle.evaluate(
            X, [{"groups": g, "Z": np.ones((len(y), 1))}], y, [np.array([[ratio]])], method
        )

    bounds = (-0.97 / np.bincount(g).max(), 20)
    ratio = minimize_scalar(lambda w: at(w).criterion, bounds=bounds, options={"xatol": 1e-10}).x
    return ratio, at(ratio).sigma ** 2


@pytest.mark.parametrize("name", ["Dyestuff", "Dyestuff2"])
def test_estimates_of_published_tables(name):
    found = estimates(fit_quietly("Yield ~ (1 | Batch)", table(name))[0])
    for estimator, row in NAMES.items():
        for key, value in LONGFORD["estimates"][name][estimator].items():
            assert found.loc[row, COLUMNS[key]] == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("sd", "seed"), [(1, 1), (0, 3)])
def test_estimates_with_covariates_maximise_the_likelihood(sd, seed, method):
    data = with_covariates(sd, seed)
    fit, _ = fit_quietly("y ~ u + I(u + z) + z + (1 | g)", data, method=method)
    found = estimates(fit).loc[method]
    X = np.c_[np.ones(60), data["u"], data["z"]]
    assert (found.ratio_improper < 0) == (sd == 0)
    assert_allclose(found[["variance", "residual"]], [*variances(fit), fit.sigma**2], rtol=1e-8)
    expected = dense_improper(X, data["g"], data["y"], method)
    assert_allclose(found[["ratio_improper", "residual_improper"]], expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("sd", "seed"), [(1, 1), (0, 6)])
def test_unbalanced_one_way(sd, seed, method):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(11), np.arange(5, 16))
    y = 3 + sd * rng.standard_normal(11)[g] + rng.standard_normal(110)
    found = estimates(fit_quietly("y ~ (1 | g)", {"y": y, "g": g})[0])
    assert list(found.index) == ["ml", "reml"]
    found, expected = found.loc[method], dense_improper(np.ones((110, 1)), g, y, method)
    assert (found.ratio_improper < 0, found.ratio == 0) == (sd == 0, sd == 0)
    assert_allclose(found[["ratio_improper", "residual_improper"]], expected, rtol=1e-5)


def test_equal_cluster_means_give_the_bound():
    data = {"y": [-1.0, 1, -2, 0, 2, -3, -1, 1, 3], "g": [0, 0, 1, 1, 1, 2, 2, 2, 2]}
    assert_allclose(estimates(fit_quietly("y ~ (1 | g)", data)[0]).ratio_improper, -1 / 4)


@pytest.mark.parametrize("case", LONGFORD["bias_and_mse"]["cases"], ids=lambda case: str(case["omega"]))
def test_exact_errors(case):
    design = {"clusters": case["K"], "size": case["m"], "between": case["r_U"], "within": case["r_Z"]}
    found = risk(**design, ratio=case["omega"])
    for estimator, row in NAMES.items():
        for key, errors in case[estimator].items():
            assert_allclose(
                found.loc[COLUMNS[key], row], [errors["bias"], errors["mse"]], atol=1e-13, rtol=1e-10
            )


def test_all_cells_of_table_1():
    def cell(between, within, ratio):
        mse = risk(clusters=12, size=20, between=between, within=within, ratio=ratio).mse
        return mse["ratio", "reml"] / mse["ratio", "ml"]

    found = {w: [[cell(u, z, w) for z in range(7)] for u in range(7)] for w in (0.25, 0.05)}
    assert_allclose(found[0.25], LONGFORD["table_1"]["printed"], atol=5e-4, rtol=0)
    assert_allclose(found[0.25], LONGFORD["table_1"]["computed_omega_025"], rtol=1e-10)
    assert_allclose(found[0.05], LONGFORD["table_1"]["computed_omega_005"], rtol=1e-10)


@pytest.mark.parametrize("clusters", [11, 13, 20, 50])
def test_where_reml_wins(clusters):
    errors = [risk(clusters=clusters, size=5, between=u, ratio=0.5).mse for u in range(clusters - 1)]
    wins = [
        u for u, mse in enumerate(errors) if mse["variance_improper", "reml"] < mse["variance_improper", "ml"]
    ]
    expected = LONGFORD["reml_beats_ml_for_improper_sigma2_B"]["r_U_range_by_K"][str(clusters)]
    assert wins[:1] + wins[-1:] == expected


def test_the_simulation_finds_the_exact_errors():
    data = with_covariates(0.6)
    fit = lmm.fit("y ~ u + z + (1 | g)", data | {"y": 3 * data["y"]})
    exact, found = risk(fit), simulate(fit, 3000, seed=1)
    ratio = variances(fit)[0] / fit.sigma**2
    assert_allclose(exact, risk(clusters=12, size=5, between=1, within=1, ratio=ratio, sigma=fit.sigma))
    for quantity, label in [("variance", "var(Intercept | g)"), ("ratio", "ratio(Intercept | g)")]:
        row, errors = found.loc[label], exact.loc[quantity]
        for method in ("ml", "reml"):
            assert row[f"bias_{method}"] == pytest.approx(
                errors.bias[method], abs=4 * (errors.mse[method] / 3000) ** 0.5
            )
        difference = errors.mse["reml"] - errors.mse["ml"]
        assert row.mse_reml - row.mse_ml == pytest.approx(difference, abs=4 * row.difference_se)
        assert row.smaller == errors.mse[["ml", "reml"]].idxmin()


def test_the_simulation_on_any_design():
    fit = lmm.fit("Reaction ~ Days + (Days | Subject)", table("sleepstudy"), weights=np.linspace(1, 2, 180))
    found, cov = simulate(fit, 50, seed=2), fit.cov_re["Subject"].to_numpy()
    expected = [*np.diag(cov), cov[0, 1], fit.sigma**2, *np.diag(cov) / fit.sigma**2]
    assert list(found.index[:4]) == list(fit.variance_table().index)
    assert_allclose(found.truth, expected)
    assert found.equals(simulate(fit, 50, seed=2, control=lmm.Control(threads=2)))
    with pytest.raises(lmm.LmmError, match="did not converge on 50 of 50"):
        simulate(fit, 50, seed=2, control=lmm.Control(max_iterations=0))


@pytest.mark.parametrize(
    ("formula", "rows", "options", "phrase"),
    [
        ("y ~ u + mixed + (1 | g)", 60, {}, "within the clusters of 'g' in 'mixed'"),
        ("y ~ 0 + z + (1 | g)", 60, {}, "without an intercept"),
        ("y ~ u + (1 | g)", 59, {}, "from 4 to 5 rows"),
        ("y ~ z + (0 + z | g)", 60, {}, "one random intercept"),
        ("y ~ z", 60, {}, "one random intercept"),
        ("y ~ (1 | g)", 60, {"sigma": 1}, "known sigma"),
        ("y ~ factor(g) + (1 | g)", 60, {}, "leave 0 degrees of freedom between"),
    ],
)
def test_designs_that_are_refused(formula, rows, options, phrase):
    fit, _ = fit_quietly(formula, {name: x[:rows] for name, x in with_covariates(1).items()}, **options)
    for function in (estimates, risk):
        with pytest.raises(lmm.LmmError, match=phrase):
            function(fit)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"clusters": None}, "Give a fit, or a design"),
        ({"ratio": None}, "ratio must be"),
        ({"ratio": -0.1}, "ratio must be"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"between": 5}, "room for 4 covariates between"),
        ({"within": 8}, "4 degrees of freedom within"),
        ({"fit": 1}, "not both"),
    ],
)
def test_arguments_that_are_refused(options, phrase):
    with pytest.raises(lmm.LmmError, match=phrase):
        risk(**{"clusters": 6, "size": 3, "ratio": 1} | options)
