"""Likelihood-ratio tests."""

import numpy as np
import pytest
from inference_cases import quiet_fit, table
from scipy import stats

import lmmcore as lmm


def compare(small, large, data=None, **options):
    data = table() if data is None else data
    return lmm.compare(*(quiet_fit(f"y ~ {side}", data) for side in (small, large)), **options)


@pytest.mark.parametrize(
    ("small", "large", "method", "test"),
    [
        ("x + (1 | g)", "x + a + (1 | g)", "ml (refitted)", "chi-square"),
        ("x + (1 | g)", "poly(x, 2) + (1 | g)", "ml (refitted)", "chi-square"),
        ("offset(x) + (1 | g)", "x + (1 | g)", "ml (refitted)", "chi-square"),
        ("x + (z || g)", "x + (z | g)", "reml", "chi-square"),
        ("x + diag(z | g, hom=TRUE)", "x + (z || g)", "reml", "chi-square"),
        ("b + (1 | g/k)", "b + (0 + factor(k) | g)", "reml", "chi-square"),
        ("x", "x + (1 | g)", "reml", "chi-square mixture (0, 1)"),
        ("x + a + (1 | g)", "a + x + (1 | h) + (1 | g)", "reml", "chi-square mixture (0, 1)"),
        ("x + (1 | g)", "x + (I(z + 2000) | g)", "reml", "chi-square mixture (1, 2)"),
        ("x + (1 | g)", "x + a + (z | g)", "ml (refitted)", "chi-square mixture (3, 4)"),
        ("a + (1 | g)", "C(a, contr.sum) + (z || g)", "ml (refitted)", "chi-square mixture (0, 1)"),
        ("x", "x + (z | g)", "reml", "bootstrap (19 replicates)"),
        ("x", "x + (1 | g) + (1 | h)", "reml", "bootstrap (19 replicates)"),
        ("x + (1 | g)", "x + (0 + a | g)", "reml", "bootstrap (19 replicates)"),
        ("x + (1 | g)", "z + a + (1 | g)", "ml (refitted)", "none: not nested"),
        ("offset(z) + (1 | g)", "x + (1 | g)", "ml (refitted)", "none: not nested"),
        ("x + (1 | h)", "x + (z | g)", "reml", "none: not nested"),
        ("x + (z | g)", "x + a + (z || g)", "ml (refitted)", "none: not nested"),
        ("x + (0 + I(2 * u - 1) | g)", "x + a + (1 | g) + (1 | g:u)", "ml (refitted)", "none: not nested"),
        ("x + (1 | g)", "I(2 * x) + (1 | g)", "ml (refitted)", "none: as many parameters"),
    ],
)
def test_the_choice_of_test(small, large, method, test):
    row = compare(small, large, n=19).iloc[1]
    assert (row["method"], row["test"]) == (method, test)
    assert np.isnan(row["p"]) == test.startswith("none")


def test_the_figures():
    data, formulas = table(), ["y ~ x + b + (1 | g)", "y ~ x + b + (u | g)", "y ~ x + (1 | g)"]
    got = lmm.compare(*(quiet_fit(formula, data) for formula in formulas))
    fits = [quiet_fit(formulas[at], data, method="ml") for at in (2, 0, 1)]
    assert list(got.index) == [fit.formula for fit in fits]
    for name in ("aic", "bic", "loglik"):
        assert got[name].tolist() == pytest.approx([getattr(fit, name) for fit in fits])
    first, second = -np.diff([fit.criterion for fit in fits])
    assert got["p"].iloc[1:].tolist() == pytest.approx(
        [stats.chi2.sf(first, 2), stats.chi2.sf(second, [1, 2]).mean()]
    )


def test_the_bootstrap_finds_the_exact_p_value_of_a_balanced_design():
    g = np.repeat(np.arange(6), 5)
    y = np.random.default_rng(3).standard_normal(30) + 0.25 * g
    exact = stats.f_oneway(*y.reshape(6, 5)).pvalue
    assert 0.02 < exact < 0.3
    options = {"data": {"y": y, "g": g}, "test": "bootstrap", "n": 2000}
    got = compare("1", "(1 | g)", **options)
    assert got["p"].iloc[1] == pytest.approx(exact, abs=3.5 * np.sqrt(exact / 2000))
    options["n"] = 300
    got = compare("1", "(1 | g)", **options)
    assert got.equals(compare("1", "(1 | g)", control=lmm.Control(threads=2), **options))
    assert not got.equals(compare("1", "(1 | g)", seed=1, **options))


def test_the_bootstrap_minds_the_offset():
    data = table().assign(s=lambda d: d.y + 50 * d.z)
    plain = compare("(1 | g)", "z + (1 | g)", test="bootstrap", n=99)
    fits = [lmm.fit(f"s ~ {fixed} + (1 | g)", data) for fixed in ("offset(50 * z)", "z")]
    assert lmm.compare(*fits, test="bootstrap", n=99)["p"].iloc[1] == plain["p"].iloc[1]


def test_a_singular_null_fit_needs_the_bootstrap():
    data = table().assign(y=lambda d: d.y - d.groupby("h").y.transform("mean"))
    assert compare("(1 | h)", "(1 | h) + (1 | g)", data, n=9)["test"].iloc[1].startswith("bootstrap")
    assert compare("1", "(1 | h)", data)["p"].iloc[1] == 1


def test_weights_and_known_sigma():
    def test(small, large):
        return lmm.compare(
            lmm.fit("y ~ x + (1 | g)", table(), **small), lmm.fit("y ~ x + a + (1 | g)", table(), **large)
        )["test"].iloc[1]

    assert test({"weights": "w"}, {"weights": 3 * table().w}) == "chi-square"
    assert test({"sigma": 2}, {}) == test({"sigma": 2}, {"sigma": 2}) == "chi-square"
    assert (
        test({}, {"weights": "w"})
        == test({"sigma": 2}, {"sigma": 3})
        == test({}, {"sigma": 2})
        == "none: not nested"
    )


def test_different_rows_are_refused_even_if_equally_many():
    data = table()
    data.loc[1, "y"] = data.loc[0, "y"]
    data.loc[0, "x"] = data.loc[1, "z"] = np.nan
    with pytest.raises(lmm.LmmError, match=r"different rows \(149 and 149\)"):
        compare("x + (1 | g)", "z + a + (1 | g)", data)
    fit = lmm.fit("y ~ x + (1 | g)", data)
    with pytest.raises(lmm.LmmError, match="differ in 149 rows"):
        lmm.compare(fit, lmm.fit("I(y + 1) ~ x + a + (1 | g)", data))
    with pytest.raises(lmm.LmmError, match="two or more fits"):
        lmm.compare([fit, fit])
    renumbered = lmm.fit("y ~ x + a + (1 | g)", data.iloc[1:].reset_index())
    assert lmm.compare(fit, renumbered)["test"].iloc[1] == "chi-square"


@pytest.mark.parametrize("options", [{"n": 5}, {"seed": 1}])
def test_the_options_of_a_bootstrap_that_is_not_run(options):
    with pytest.raises(lmm.LmmError, match="runs none"):
        compare("(1 | g)", "z + (1 | g)", test="chi-square", **options)
