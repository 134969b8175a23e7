"""Inference depends neither on the units of one visit, stratum or effect, nor on which level is first."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcore as lmm

pytestmark = pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")

DF_METHODS = ("satterthwaite", "satterthwaite-expected", "kenward-roger")


def trial(seed, people=24, visits=4, repeats=1):
    """Correlated visits in two arms, with a tenth of the rows missing."""
    rng = np.random.default_rng(seed)
    person, visit = np.divmod(np.arange(people * visits).repeat(repeats), visits)
    walk = rng.normal(size=(people, visits)).cumsum(axis=1) + 2 * rng.normal(size=(people, 1))
    data = pd.DataFrame({"id": person, "t": visit, "arm": person % 2, "x": rng.normal(size=len(person))})
    data["y"] = walk[person, visit] + rng.normal(size=len(data)) * (1 + data["arm"]) + 0.5 * data["arm"]
    data["y"] += data["x"] * rng.normal(size=people)[person]
    return data[rng.random(len(data)) > 0.1].assign(v=lambda d: "V" + d["t"].astype(str))


def assert_same_tests(first, second, rtol=2e-4):
    for df in DF_METHODS:
        tables = [fit.coef_table(df=df)[["df", "t", "p"]] for fit in (first, second)]
        assert_allclose(tables[1].loc[tables[0].index], tables[0], rtol=rtol, atol=1e-12)


def relative_limits(fit):
    """Of the standard deviations, each over its lower limit; and of the correlations as they are."""
    limits = fit.confint().drop(index=fit.coef.index)
    return np.array(
        [
            row if name.startswith("cor") else row / row[0]
            for name, row in zip(limits.index, limits.to_numpy(), strict=True)
        ]
    )


@pytest.mark.parametrize("labels", ["ab", "ba"])
@pytest.mark.parametrize("ratio", [1e-7, 1e-3, 1, 5000, 1e7])
def test_by_gives_welchs_test(ratio, labels):
    y = np.random.default_rng(0).normal(size=36) * np.repeat([1, ratio], [30, 6])
    row = (
        lmm.fit("y ~ f", {"y": y, "f": np.repeat(list(labels), [30, 6])}, residual="by(f)")
        .coef_table()
        .iloc[1]
    )
    welch = stats.ttest_ind(y[30:], y[:30], equal_var=False)
    shares = np.array([y[:30].var(ddof=1) / 30, y[30:].var(ddof=1) / 6])
    assert_allclose(
        [row.df, row.p], [shares.sum() ** 2 / (shares**2 @ [1 / 29, 1 / 5]), welch.pvalue], rtol=1e-5
    )


@pytest.mark.parametrize("sigma", [None, 30.0])
@pytest.mark.parametrize("noise", [1, 1e-3])
def test_a_complete_mmrm_has_exact_df_at_any_correlation(noise, sigma):
    rng, (person, t) = np.random.default_rng(3), np.divmod(np.arange(96), 8)
    y = 30 * rng.normal(size=12)[person] + 10 * rng.normal(size=12)[person] * t + noise * rng.normal(size=96)
    data = pd.DataFrame({"id": person, "t": t, "arm": person % 2, "y": y})
    fit = lmm.fit("y ~ 0 + factor(t) + factor(t):arm", data, residual="us(t | id)", sigma=sigma)
    assert fit.converged
    if sigma:
        assert fit.residual_structure.cov.iat[0, 0] == pytest.approx(sigma**2)
        assert fit.coef_table()["df"].iloc[0] > 1e8  # The first visit's variance is known.
        return
    for df in DF_METHODS:
        assert_allclose(fit.coef_table(df=df)["df"], 10, rtol=1e-3)
    variances = fit.variance_table().filter(regex="^(var|sigma2)", axis=0)
    assert_allclose(variances["se"], variances["estimate"] * np.sqrt(2 / 10), rtol=1e-3)


VISIT_MODELS = {
    "us": ("", "us(v | id)", 1),
    "us by arm": ("", "us(v | id) + by(arm)", 1),
    "ar1 by visit": ("", "ar1(t | id) + by(v)", 1),
    "toep by visit": ("", "toep(t | id) + by(v)", 1),
    "cs by visit": ("", "cs(1 | id) + by(v)", 1),
    "effects by visit": ("+ (0 + v | id)", "by(v)", 3),
    "cs effects by visit": ("+ cs(0 + v | id)", "by(v)", 3),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", VISIT_MODELS)
def test_the_units_of_one_visit(name, seed):
    (random, residual, repeats), rng = VISIT_MODELS[name], np.random.default_rng(seed)
    data, formula = trial(seed, repeats=repeats), f"y ~ 0 + v + v:arm {random}"
    unit = np.where(data["t"] == seed, 10.0 ** (rng.choice([-1, 1]) * rng.uniform(3, 5)), 1)
    fit, scaled = (lmm.fit(formula, data.assign(y=data["y"] * each), residual=residual) for each in (1, unit))
    assert fit.converged and scaled.converged
    assert_same_tests(fit, scaled)
    assert_allclose(relative_limits(scaled), relative_limits(fit), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("residual", ["by(arm)", "ar1(t | id) + by(arm)", "us(v | id) + by(arm)"])
def test_the_units_of_one_stratum(residual, seed):
    data, formula = trial(seed), "y ~ 0 + factor(arm) + factor(arm):t"
    unit = np.where(data["arm"] == seed % 2, [1e-6, 1e6, 1e4][seed], 1)
    fit, scaled = (lmm.fit(formula, data.assign(y=data["y"] * each), residual=residual) for each in (1, unit))
    assert_same_tests(fit, scaled)
    assert_allclose(relative_limits(scaled), relative_limits(fit), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("residual", [None, "by(arm)", "ar1(t | id)"])
@pytest.mark.parametrize("term", ["(x | id)", "(x || id)"])
def test_the_units_of_one_effect(term, residual, seed):
    data, formula = trial(seed, repeats=1), f"y ~ x + arm + {term}"
    fit, scaled = (
        lmm.fit(formula, data.assign(x=data["x"] * unit), residual=residual)
        for unit in (1, [1e-8, 1e8, 1e4][seed])
    )
    assert_same_tests(fit, scaled)
    assert_allclose(relative_limits(scaled), relative_limits(fit), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("random", "residual"),
    [
        ("+ (1 | id)", "by(v)"),
        ("", "us(v | id)"),
        ("+ (0 + x | id)", "us(v | id)"),
        ("", "cs(1 | id) + by(v)"),
    ],
)
def test_the_order_of_the_levels(random, residual, seed):
    data, formula = trial(seed), f"y ~ t + arm {random}"
    order = np.roll(["V0", "V1", "V2", "V3"], 1 + seed % 3)
    fit, turned = (
        lmm.fit(formula, data.assign(v=v), residual=residual)
        for v in (data["v"], pd.Categorical(data["v"], order))
    )
    assert turned.criterion == pytest.approx(fit.criterion, abs=1e-7)
    assert turned.singular == fit.singular
    assert_same_tests(fit, turned)
    assert_allclose(turned.confint().loc["sd(V0 | residual)"], fit.confint().loc["sigma"], rtol=1e-4)
    new = data.head(8).assign(id=-1)
    intervals = [each.predict(new, random=False, interval="prediction") for each in (fit, turned)]
    assert_allclose(*intervals, rtol=1e-3)


def test_a_variance_of_zero_that_others_hide_counts_for_kenward_roger():
    """In a balanced design the test of the mean is that between sites, however small their variance is."""
    rng, person = np.random.default_rng(1), np.arange(120) // 3
    effects = rng.normal(size=(8, 5))
    effects -= 0.9 * effects.mean(axis=1, keepdims=True)
    for size in (10, 1e5):
        y = size * effects.ravel()[person] + rng.normal(size=120)
        fit = lmm.fit("y ~ 1 + (1 | site) + (1 | id)", {"y": y, "id": person, "site": person // 5})
        assert fit.cov_re["site"].iat[0, 0] == 0
        assert fit.coef_table(df="kenward-roger")["df"].iloc[0] == pytest.approx(7, rel=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_of_highly_correlated_visits_does_not_depend_on_their_units(seed):
    rng, (person, t) = np.random.default_rng(seed), np.divmod(np.arange(80), 4)
    walk = rng.normal(size=20)[person] + 0.01 * rng.normal(size=(20, 4)).cumsum(axis=1).ravel()
    y = rng.normal(size=20)[person] + walk * np.exp(rng.normal(size=4))[t]
    found = [
        lmm.fit(
            "y ~ 0 + factor(t)",
            {"y": y * units, "t": t, "id": person},
            residual="toep(t | id) + by(t)",
            method="ml",
        ).criterion
        - 2 * np.log(units).sum()
        for units in (np.ones(80), 10 ** rng.uniform(-4, 4, 4)[t])
    ]
    assert found[1] == pytest.approx(found[0], abs=1e-4)
