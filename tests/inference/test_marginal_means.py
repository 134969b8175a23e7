"""Marginal means against emmeans, and shares of the variance."""

import numpy as np
import pandas as pd
import pytest
from inference_cases import FROM_R, figures, label, quiet_fit, table
from numpy.testing import assert_allclose
from scipy import stats

import lmmcore as lmm
from lmmcore.core._range import studentized_range


@pytest.mark.filterwarnings("ignore::lmmcore.AliasedColumnWarning")
@pytest.mark.parametrize("case", FROM_R["means"], ids=label)
def test_against_emmeans(case):
    fit = quiet_fit(case["formula"], table(case["table"]))
    means = fit.marginal_means(case["by"], at=case["at"] or None, weights=case["weights"], df=case["df"])
    assert_allclose(
        means.table()[["estimate", "se", "df", "lower", "upper"]],
        figures(case["means"]),
        rtol=2e-4,
        atol=1e-4,
    )
    pairs = means.pairwise(adjust=case["adjust"], within=case["within"])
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
