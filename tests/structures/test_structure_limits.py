"""Structured fits at the edges: local optima, bounds, gaps in the visits and units of time."""

import numpy as np
import pandas as pd
import pytest
import structure_oracle as dense
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lmmcore as lmm

pytestmark = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")


def series(times, groups=40, rho=0.6):
    rng, times = np.random.default_rng(0), np.array(times)
    y = (
        rng.standard_normal((groups, len(times)))
        @ np.linalg.cholesky(rho ** np.abs(times[:, None] - times)).T
    )
    return pd.DataFrame(
        {"g": np.repeat(range(groups), len(times)), "t": np.tile(times, groups), "y": y.ravel()}
    )


@pytest.mark.parametrize("term", ["cs(0 + v | g)", "ar1(0 + v | g, hom=FALSE)", "toep(0 + v | g)"])
def test_a_wrong_structure_fits_best_without_one_effect(term):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, 1)) * np.repeat([1, 1, 1, -1], 2) + rng.normal(size=(400, 8))
    data = {"g": np.repeat(range(400), 8), "v": np.tile(np.repeat(list("abcd"), 2), 400), "y": y.ravel()}
    start = lmm.Control(start={"g": np.outer([1, 1, 1, 0], [1, 1, 1, 0])})
    near = lmm.fit("y ~ cs(0 + v | g)", data, control=start).criterion
    assert lmm.fit(f"y ~ {term}", data).criterion <= near + 1e-6


def test_a_likelihood_without_a_maximum_is_no_convergence():
    data = series(range(4))
    data["y"] -= data.groupby("g")["y"].transform("mean")
    with pytest.warns(lmm.ConvergenceWarning):
        assert not lmm.fit("y ~ 1", data, residual="cs(t | g)").converged


def test_one_visit_in_other_units():
    data, options = series(range(4)), {"residual": "ar1(t | g) + by(t)", "method": "ml"}
    scaled = lmm.fit("y ~ 0", data.assign(y=data["y"] * np.where(data["t"] == 2, 1e6, 1)), **options)
    assert scaled.criterion == pytest.approx(lmm.fit("y ~ 0", data, **options).criterion + 80 * np.log(1e6))


@pytest.mark.parametrize(("residual", "absent"), [("us(t | g)", 1), ("toep(t | g)", 3)])
def test_a_response_that_lacks_a_whole_visit(residual, absent):
    data = series([1, 2, 3, 4, 5])
    y = data["y"].mask(data["t"] == absent)
    many = lmm.Model("~ 1", data, residual=residual).fit_many(y.to_frame())
    single = lmm.fit("y ~ 1", data.assign(y=y), residual=residual)
    assert [many.criterion[0], many.sigma[0]] == pytest.approx([single.criterion, single.sigma])


@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.7])
def test_an_odd_distance_shows_the_sign(rho):
    data = series([0, 2, 5, 8], rho=rho)
    same, apart = (
        data["g"].to_numpy()[:, None] == data["g"].to_numpy(),
        np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)),
    )
    grid = [
        dense.evaluate(np.ones((160, 1)), data["y"].to_numpy(), same * r**apart).criterion
        for r in np.linspace(-0.9, 0.9, 19)
    ]
    assert lmm.fit("y ~ 1", data, residual="ar1(t | g)").criterion <= min(grid) + 1e-8


def test_the_interval_of_rho_follows_the_unit_of_time():
    data = series(range(6))
    limits = [
        lmm.fit("y ~ 1", data.assign(t=data["t"] / unit), residual="ar1(t | g)")
        .confint()
        .loc["cor(residual)"]
        for unit in (1, 7, 365)
    ]
    assert_allclose(limits[1] ** (1 / 7), limits[2] ** (1 / 365), rtol=1e-6)
    assert_allclose(limits[1] ** (1 / 7), limits[0], atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_siblings_whose_residual_variance_may_be_zero(seed):
    K = np.kron(np.eye(40), [[1, 0.5], [0.5, 1]])
    y = np.linalg.cholesky(0.95 * K + 0.05 * np.eye(80)) @ np.random.default_rng(seed).standard_normal(80)
    fit = lmm.fit("y ~ (1 | id)", {"y": y, "id": range(80)}, known={"id": pd.DataFrame(K)})

    def criterion(share):
        return dense.evaluate(np.ones((80, 1)), y, share * K + (1 - share) * np.eye(80)).criterion

    best = optimize.minimize_scalar(criterion, bounds=(0, 1), options={"xatol": 1e-10})
    assert fit.converged
    assert fit.criterion == pytest.approx(min(best.fun, criterion(1)), abs=1e-7)
    assert fit.singular == (best.x > 0.9999)
    found = fit.heritability()
    assert criterion(found["lower"]) - fit.criterion == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert found["upper"] == 1 or criterion(found["upper"]) - fit.criterion == pytest.approx(3.8415, abs=1e-3)


@pytest.mark.parametrize("residual", ["by(t)", "us(t | g)"])
def test_prediction_intervals_are_those_of_each_visits_sample(residual):
    data = series(range(3)).assign(y=lambda d: d["y"] * (1 + d["t"]))
    found = lmm.fit("y ~ factor(t)", data, residual=residual).predict({"t": [2, 0]}, interval="prediction")
    assert_allclose(found["se"], data.groupby("t")["y"].std()[[2, 0]] * np.sqrt(1 + 1 / 40), rtol=1e-6)
    assert_allclose(found["df"], 39, rtol=1e-3)


def test_an_autoregression_beside_noise_needs_one_row_a_visit():
    data = series(range(8), groups=100, rho=0.8)
    data["y"] += np.random.default_rng(1).normal(0, 0.7, 800)
    fit = lmm.fit("y ~ ar1(0 + factor(t) | g)", data)
    assert fit.sigma == pytest.approx(0.7, abs=0.1)


def test_refusals():
    data = series(range(4))
    with pytest.raises(lmm.LmmError, match="both the visits 0 and 3"):
        lmm.fit("y ~ 1", data[data["t"] != np.where(data["g"] < 20, 0, 3)], residual="us(t | g)")
    with pytest.raises(lmm.LmmError, match="order and spacing of 'v'"):
        lmm.fit(
            "y ~ 1", data.assign(v=data["t"].map({0: "V1", 1: "V2", 2: "V4", 3: "V5"})), residual="ar1(v | g)"
        )
    with pytest.raises(lmm.LmmError, match="as text they sort as 'w0', 'w12', 'w4', 'w8'"):
        lmm.fit("y ~ ar1(0 + v | g)", data.assign(v="w" + (4 * data["t"]).astype(str)))
    with pytest.raises(lmm.LmmError, match="one type"):
        lmm.kinship({"p": [1, 2], "m": [None, "1"], "f": [None, "x"]}, person="p", mother="m", father="f")
