"""Reading a hypothesis, and the choices of degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from inference_cases import quiet_fit, table
from numpy.testing import assert_allclose
from scipy import stats

import lmmcore as lmm


@pytest.fixture(scope="module")
def fit():
    return lmm.fit("y ~ a + poly(x, 2) + z + (1 | g)", table())


@pytest.mark.parametrize(
    "given",
    [
        "a[T.a2] - a[T.a3] = 1, poly(x, 2)[1] = -2e-1",
        "`a[T.a2]` == 1 + a[T.a3]; -(poly(x, 2)[1] * 2) / 2 = .2",
        ["a[T.a2] - 1 = a[T.a3]", "poly(x, 2)[1] + 0.2", "3 * poly(x, 2)[1] = -0.6"],
        (pd.DataFrame({"poly(x, 2)[1]": [0, 1], "a[T.a3]": [-1, 0], "a[T.a2]": [1, 0]}), [1, -0.2]),
    ],
)
def test_ways_to_write_one_hypothesis(fit, given):
    L, values = np.array([[0, 1, -1, 0, 0, 0], [0, 0, 0, 1, 0, 0]]), np.array([1, -0.2])
    distance = L @ fit.coef - values
    assert fit.test(given)["F"].item() == pytest.approx(
        distance @ np.linalg.solve(L @ fit.vcov.to_numpy() @ L.T, distance) / 2
    )
    assert_allclose(fit.test(given), fit.test((L, values)))


@pytest.mark.parametrize(
    "df", ["satterthwaite", "satterthwaite-expected", "kenward-roger", "residual", "normal"]
)
def test_one_restriction_is_the_t_test(fit, df):
    row = fit.coef_table(df=df, level=0.9).loc["z"]
    assert_allclose(fit.test({"z": 1}, df=df).iloc[0], [row["t"] ** 2, 1, row["df"], row["p"]])
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(row["t"]), row["df"]))
    assert fit.test(({"z": 1}, row["upper"]), df=df)["p"].item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("a = 0", "not a coefficient.*use anova"),
        ("Z = 0", "Did you mean 'z'"),
        ("z * z = 1", "not a list of linear equations"),
        ("z > 0", "not a list of linear equations"),
        ("z / 0", "not a list of linear equations"),
        ("z = ", "not a list of linear equations"),
        ("z = 0, 2 * z = 1", "Restriction 2 .* cannot hold"),
        ("z - z", "involves no coefficient"),
        ("", "involves no coefficient"),
        ([1, 0], "each of the 6 coefficients"),
        ([np.nan] * 6, "missing or infinite"),
        ((np.eye(6), [1, 2]), "Give one for each row"),
        (None, "real numbers"),
    ],
)
def test_bad_hypotheses(fit, given, message):
    with pytest.raises(lmm.LmmError, match=message):
        fit.test(given)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_only_estimable_combinations_are_tested(unit):
    data = table().assign(s=lambda d: unit * (d.x + d.z))
    aliased, plain = quiet_fit("y ~ x + z + s + u + (1 | g)", data), lmm.fit("y ~ x + z + u + (1 | g)", data)
    assert_allclose(aliased.test(f"x + {unit} * s, u"), plain.test("x, u"))
    assert aliased.coef_table().loc["s"].isna().all()
    assert_allclose(aliased.coef_table().drop("s"), plain.coef_table())
    for given in ("x", "s"):
        with pytest.raises(lmm.LmmError, match=r"not estimable.*'s'"):
            aliased.test(given)


@pytest.mark.parametrize("df", ["satterthwaite", "satterthwaite-expected", "kenward-roger"])
def test_without_random_terms(df):
    assert_allclose(lmm.fit("y ~ a + x", table()).anova(df=df)["df_den"], 146)
    known = lmm.fit("y ~ a + x", table(), sigma=2)
    assert_allclose(known.anova(df=df), known.anova(df="normal"))


def test_a_known_sigma_leaves_the_df_of_the_groups():
    fit = lmm.fit("Reaction ~ Days + (1 | Subject)", lmm.datasets.load("sleepstudy"), sigma=30)
    assert_allclose(fit.marginal_means([]).table()["df"], 17, rtol=1e-6)
    assert fit.coef_table().loc["Days", "df"] == np.inf


def test_a_zero_variance_gives_the_df_of_least_squares():
    data = table().assign(y=lambda d: d.y - d.groupby("h").y.transform("mean"))
    fit = quiet_fit("y ~ x + (1 | h)", data)
    assert fit.singular
    assert_allclose(fit.coef_table()["df"], 148)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": "kenward-roger"}, "Refit with method='reml'"),
        ({"df": "kr"}, "df must be"),
        ({"cov": "hc3"}, "cov must be"),
        ({"level": 95}, "level must be between 0 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.fit("y ~ x + (1 | g)", table(), method="ml").coef_table(**options)
