"""Marginal means against emmeans, and shares of the variance."""

import json

import numpy as np
import pandas as pd
import pytest
from inference_cases import HERE, figures, label, quiet_fit, table
from made_up_trial import prior_weights_table, trial
from numpy.testing import assert_allclose
from scipy import stats

import lmmcore as lmm
from lmmcore._common.ranges import studentized_range

FROM_EMMEANS = json.loads((HERE / "means_figures.json").read_text())


@pytest.mark.filterwarnings("ignore::lmmcore.AliasedColumnWarning")
@pytest.mark.parametrize("case", FROM_EMMEANS, ids=label)
def test_against_emmeans(case):
    data = table(case["table"]).assign(yes=lambda d: d.u == 1, grade=lambda d: pd.Categorical(d.a))
    fit = quiet_fit(case["formula"], data, **case["options"] or {})
    means = fit.marginal_means(case["by"], at=case["at"] or None, weights=case["weights"], df=case["df"])
    assert_allclose(
        means.table()[["estimate", "se", "df", "lower", "upper"]],
        figures(case["means"]),
        rtol=2e-4,
        atol=1e-4,
    )
    pairs = means.pairwise(adjust=case["adjust"], within=case["within"])
    pairs["df"] = pairs.df.mask(pairs.se == 0)  # Of a constant: infinite here, and NaN in emmeans.
    assert_allclose(
        pairs[["estimate", "se", "df", "p", "lower", "upper"]], figures(case["pairs"]), rtol=2e-4, atol=1e-4
    )


@pytest.mark.parametrize("k", [3, 12, 500])
def test_the_studentized_range(k):
    q, df = np.array([0.5, 3, 5, 7, 40, 6.5]), np.array([5, 1, 2.5, 30, 3, 2000])
    assert_allclose(
        studentized_range(k).tail(q, df), stats.studentized_range.sf(q, k, df), rtol=1e-6, atol=1e-10
    )
    df = np.geomspace(2, 1e4, 100)
    assert_allclose(studentized_range(k).tail(studentized_range(k).quantile(0.05, df), df), 0.05, rtol=1e-6)


def test_the_range_of_two_is_students_t_far_into_the_tail():
    t, df = (each.ravel() for each in np.meshgrid([0, 0.1, 2, 8, 30], [0.7, 1, 4, 50, 1e5, np.inf]))
    assert_allclose(studentized_range(2).tail(np.sqrt(2) * t, df), 2 * stats.t.sf(t, df), rtol=1e-6)


def test_means_are_averaged_predictions():
    data = table().assign(yes=lambda d: d.u == 1, b=lambda d: pd.Categorical(d.b, ["b3", "b1", "none", "b2"]))
    data.loc[:9, "y"] = np.nan
    fit = lmm.fit("y ~ C(b, contr.sum) * yes + scale(x) + I(x^2):b + offset(z) + (1 | g)", data)
    got = fit.marginal_means("C(b, contr.sum)").table()
    data.iloc[:, :] = data.iloc[::-1].to_numpy()
    used = table().iloc[10:]
    grid = pd.DataFrame(
        {
            "b": np.repeat(["b3", "b1", "b2"], 2),
            "yes": [False, True] * 3,
            "x": used.x.mean(),
            "z": used.z.mean(),
        }
    )
    assert list(got.index) == ["b3", "b1", "b2"]
    assert_allclose(got["estimate"], fit.predict(grid, random=False).to_numpy().reshape(3, 2).mean(axis=1))
    assert fit.marginal_means("b").table().equals(got)


@pytest.mark.parametrize(
    ("right", "by", "at", "expected"),
    [
        ("base + offset(base)", "base", {"base": [40, 60]}, [37.74901, 52.881691]),
        ("offset(base)", "arm", {"base": 40}, [34.354819, 38.895047, 34.212434]),
        ("factor(age > 45)", "arm", None, [44.427778, 42.519744, 43.394599]),
        ("factor(age > 45)", "factor(age > 45)", None, [45.371058, 41.523689]),
        ("factor(age > 45)", "age>45", None, [45.371058, 41.523689]),
        ("factor(age > 45)", "age", {"age": [30, 60]}, [45.371058, 41.523689]),
        ("I(age > 45)", "I(age > 45)", None, [45.371058, 41.523689]),
        ("dummy(age > 45)", "arm", None, [44.427778, 42.519744, 43.394599]),
    ],
)
def test_a_trial_against_emmeans(right, by, at, expected):
    means = lmm.fit(f"y ~ arm + {right} + (1 | id)", trial()).marginal_means(by, at=at)
    assert_allclose(means.table().estimate, expected, atol=1e-3)


def test_tukeys_family_leaves_out_what_is_not_estimable():
    fit = quiet_fit("y ~ arm * visit + (1 | id)", trial().query("arm != 'low' or t != 4"))
    with pytest.warns(lmm.AliasedColumnWarning):
        assert_allclose(fit.marginal_means("arm").pairwise().p["ctl - high"], 0.544479, atol=1e-4)


def test_proportional_weights_count_prior_weights():
    fit = lmm.fit("y ~ a + b + (1 | g)", prior_weights_table(), weights="w")
    got = fit.marginal_means("a", weights="proportional").table().estimate
    assert_allclose(got, [6.54002, 7.19795, 7.11494], atol=1e-4)


def test_a_factor_of_an_expression_keeps_its_labels_and_its_cut():
    data = table().assign(y=lambda d: d.y.mask(d.x > 4))
    made = 'relevel(factor(x > median(x), labels=c("low", "high")), "high")'
    got = lmm.fit(f"y ~ a * {made} + (1 | g)", data).marginal_means(made).table()
    data["half"] = np.where(data.x > data.x.median(), "high", "low")
    expected = lmm.fit("y ~ a * half + (1 | g)", data).marginal_means("half").table()
    assert list(got.index) == ["high", "low"]
    assert_allclose(got, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "right",
    ["interaction(a, x > 2)", "a + C(x > 2, contr.sum) + z:factor(x > 2)", "a * I(x > 2) + z:factor(x > 2)"],
)
@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_an_expression_within_several_factors_is_one_column(right, weights):
    data = table().assign(large=lambda d: d.x > 2)
    got, expected = (
        lmm.fit(f"y ~ {terms} + (1 | g)", data).marginal_means("a", weights=weights).table()
        for terms in (right, right.replace("x > 2", "large"))
    )
    assert_allclose(got, expected, rtol=1e-9)


@pytest.mark.parametrize("fixed", ["1", "0"])
def test_an_offset_alone(fixed):
    fit = lmm.fit(f"y ~ {fixed} + offset(2 * x) + (1 | g)", table())
    means = fit.marginal_means("x", at={"x": [1, 2, 3, 4]})
    assert_allclose(means.table().estimate, fit.coef.sum() + np.array([2, 4, 6, 8]))
    assert_allclose(means.pairwise()[["estimate", "se"]], np.c_[[-2, -4, -6, -2, -4, -2], np.zeros(6)])


def test_the_offset_option_stays_at_its_mean():
    data = table()
    named, given = (lmm.fit("y ~ a + (1 | g)", data, offset=each) for each in ("x", data.x.to_numpy()))
    assert_allclose(given.marginal_means([]).table(), named.marginal_means([]).table())
    with pytest.raises(lmm.LmmError, match=r"fit with offset\(\) in the formula"):
        named.marginal_means("a", at={"x": 1})


def test_many_families_are_each_as_one_alone():
    fit, values = lmm.fit("y ~ factor(h) * x + (1 | g)", table()), np.linspace(1, 5, 500)
    many = fit.marginal_means(["h", "x"], at={"x": values}).pairwise(within="x")
    assert_allclose(many.loc[5.0], fit.marginal_means("h", at={"x": 5}).pairwise(), rtol=1e-5)


def test_an_empty_cell_is_named():
    means = quiet_fit("y ~ a * b + (1 | g)", table("gap")).marginal_means("a")
    with pytest.warns(lmm.AliasedColumnWarning, match="in 1 row: 'a1'"):
        assert means.table()["estimate"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_means("g"), "not a column of the fixed effects"),
        (lambda fit: fit.marginal_means(["a", "a"]), "twice"),
        (lambda fit: fit.marginal_means("a", at={"a": "a9"}), "not among the fitted levels"),
        (lambda fit: fit.marginal_means("a", at={"x": "high"}), "must be finite numbers"),
        (lambda fit: fit.marginal_means("a", at={"x": []}), "distinct values"),
        (lambda fit: fit.marginal_means("a", at={"x": -1}), r"log\(x\) is undefined"),
        (lambda fit: fit.marginal_means("x").pairwise(), "0 pairs"),
        (lambda fit: fit.marginal_means("a").pairwise(within="x"), "Put it in by"),
        (lambda fit: fit.marginal_means("a").pairwise(adjust="sidak"), "adjust must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lmm.LmmError, match=message):
        call(lmm.fit("y ~ a + log(x) + (1 | g)", table()))


def test_shares_of_the_variance():
    data = table()
    fit = lmm.fit("y ~ x + (z | g) + (1 | h)", data, weights="w")
    Z = np.column_stack([np.ones(len(data)), data.z])
    random = np.array([np.trace(Z @ fit.cov_re["g"].to_numpy() @ Z.T) / len(Z), fit.cov_re["h"].iloc[0, 0]])
    fixed, rest = fit.predict(random=False).var(), random.sum() + (fit.sigma**2 / data.w).mean()
    assert_allclose(fit.icc()[["g", "h"]], random / rest)
    assert_allclose(
        fit.r_squared()[["marginal", "conditional"]], np.array([fixed, fixed + random.sum()]) / (fixed + rest)
    )
    assert lmm.fit("y ~ x", data).icc().empty
