"""Models without one term, and estimates without one group."""

import json

import numpy as np
import pandas as pd
import pytest
from inference_cases import HERE, figures, label, quiet_fit, table
from numpy.testing import assert_allclose

import lmmcore as lmm

FROM_R = json.loads((HERE / "deletion_figures.json").read_text())
DATA = table().assign(step=lambda d: d.groupby("g").cumcount(), region=lambda d: d.g % 4)
LEVELS = np.sort(DATA.g.unique())
KNOWN = {"g": pd.DataFrame(0.5 ** np.abs(np.subtract.outer(LEVELS, LEVELS)), LEVELS, LEVELS)}
SAMPLING = np.diag(DATA.x) + 0.3 * np.equal.outer(DATA.g.to_numpy(), DATA.g.to_numpy())
OPTIONS = {
    "weights and an offset": {"weights": "w", "offset": "z"},
    "ar1": {"residual": "ar1(step | g) + varExp(x)"},
    "by": {"residual": "by(c)", "method": "ml"},
    "fitted": {"residual": "varExp(fitted)"},
    "known": {"known": KNOWN},
    "known and by": {"known": KNOWN, "residual": "by(c)"},
    "residual_cov": {"residual_cov": SAMPLING, "sigma": 1.0, "weights": "w"},
}


@pytest.mark.parametrize("case", FROM_R["drop1"], ids=label)
def test_drop1_against_r(case):
    found = quiet_fit(case["formula"], DATA, weights="w").drop1(case["terms"], test="chi-square")
    assert_allclose(found[["aic", "chisq", "df", "p"]], figures(case["figures"]), rtol=1e-4, atol=1e-5)
    assert list(found.index) == case["rows"]
    assert set(found.method) == {"ml (refitted)" if case["terms"] == "fixed" else "reml"}


@pytest.mark.parametrize("name", OPTIONS)
def test_drop1_is_compare_with_the_shorter_formula(name):
    fixed, options = "y ~ a + x + I(2 * x) + u", OPTIONS[name]
    fit = quiet_fit(f"{fixed} + (1 | g) + (1 | h)", DATA, **options)
    found = pd.concat([fit.drop1(test="chi-square"), fit.drop1("random", test="chi-square")])
    assert found.test["x"] == "none: as many parameters"
    for row, formula in {"a": fit.formula.replace("a + ", ""), "(1 | h)": f"{fixed} + (1 | g)"}.items():
        wanted = lmm.compare(quiet_fit(formula, DATA, **options), fit, test="chi-square")
        pd.testing.assert_series_equal(found.loc[row][:5], wanted.iloc[0, :5], check_names=False, rtol=1e-7)
        pd.testing.assert_series_equal(found.loc[row][5:], wanted.iloc[1, 5:], check_names=False, atol=1e-6)


def test_drop1_with_sparse_columns_and_long_labels():
    data, terms = (
        DATA.assign(id=2**60 + DATA.g, row=DATA.index % 15),
        ["a", "factor(id)", "factor(row):x", "z"],
    )
    fit = lmm.fit("y ~ " + " + ".join(terms), data, method="ml")
    shorter = [lmm.fit(f"{fit.formula} - {term}", data, method="ml").loglik for term in terms]
    assert_allclose(fit.drop1().loglik[terms], shorter)
    with pytest.raises(lmm.LmmError, match="give its labels"):
        fit.influence("id")


def test_random_terms_get_the_test_that_is_valid():
    sleep = lmm.datasets.load("sleepstudy").assign(half=lambda d: d.Days // 5)

    def tests(term):
        return lmm.fit(f"Reaction ~ Days + {term}", sleep).drop1("random", n=9).test.iloc[1:].to_dict()

    assert tests("(Days | Subject)") == {"Days in (Days | Subject)": "chi-square mixture (1, 2)"}
    one = "chi-square mixture (0, 1)"
    assert tests("(Days || Subject)") == {"(1 | Subject)": one, "(0 + Days | Subject)": one}
    assert list(tests("diag(Days | Subject)").values()) == [one, one]
    assert tests("cs(0 + factor(half) | Subject)") == {
        "cs(0 + factor(half) | Subject)": "bootstrap (9 replicates)"
    }


def test_compare_takes_names():
    large, small = (lmm.fit(f"y ~ {terms} + (1 | g)", DATA) for terms in ("a + x", "a"))
    wanted = lmm.compare(large, small).set_axis(["without x", "with x"])
    pd.testing.assert_frame_equal(lmm.compare(large, small, names=["with x", "without x"]), wanted)
    for names in ("ab", ["a"], ["a", "a"], [1, 2], {"a", "b"}):
        with pytest.raises(lmm.LmmError, match="2 distinct texts"):
            lmm.compare(large, small, names=names)


def test_the_influence_of_groups_against_lme4():
    found = lmm.fit("y ~ a + x + (z | g)", DATA, weights="w").influence("g").loc[FROM_R["groups"]]
    assert_allclose(found.iloc[:, 2:6], FROM_R["dfbeta"], atol=2e-4)
    assert_allclose(found.cooks_distance * (1 - 4 / len(found)), FROM_R["cooks"], rtol=5e-3)
    assert found.rows.to_dict() == DATA.g.value_counts().to_dict()


def estimates(fit):
    return fit.tidy().set_index("term").estimate


@pytest.mark.parametrize("by", ["region", "k"])  # The second splits the groups.
@pytest.mark.parametrize("name", OPTIONS)
def test_the_influence_of_groups_is_that_of_refits(name, by):
    formula, options = "y ~ a + x + I(2 * x) + (1 | g)", OPTIONS[name]
    fit = quiet_fit(formula, DATA, **options)
    found, last = fit.influence(DATA[by]), DATA[by].max()
    kept = (DATA[by] != last).to_numpy()
    if "residual_cov" in options:
        options = options | {"residual_cov": SAMPLING[kept][:, kept]}
    change = estimates(quiet_fit(formula, DATA[kept], **options)) - estimates(fit)
    assert list(found) == ["rows", "cooks_distance", *(f"change({each})" for each in change.index), "status"]
    assert_allclose(found.drop(columns="status").loc[last].iloc[2:], change, atol=1e-4)
    fixed = change.iloc[:4]
    assert_allclose(
        found.cooks_distance[last], fixed @ np.linalg.solve(fit.vcov.iloc[:4, :4], fixed) / 4, 1e-3
    )


def test_deletion_with_multiple_membership():
    data, formula = DATA.assign(other=(DATA.g + DATA.k) % 14 + 1), "y ~ x + ({} | mm(g, other))"
    fit, without_slope = (quiet_fit(formula.format(each), data, residual="by(c)") for each in ("z", "1"))
    assert_allclose(fit.drop1("random", test="chi-square").loglik.iloc[1], without_slope.loglik)
    change = estimates(quiet_fit(fit.formula, data[data.k != 1], residual="by(c)")) - estimates(fit)
    assert_allclose(fit.influence(data.k).iloc[:, 2:-1].loc[1], change, atol=1e-4)


def test_influence_at_fixed_covariances_is_generalised_least_squares():
    fit = quiet_fit("y ~ a + x + I(2 * x) + (1 | g)", DATA, weights="w", residual="ar1(step | g)")
    X, y, g, step = (
        fit.model_matrix().to_numpy()[:, :4],
        *(DATA[name].to_numpy() for name in ("y", "g", "step")),
    )
    serial = fit.residual_structure.rho ** np.abs(step - step[:, None]) / np.sqrt(np.outer(DATA.w, DATA.w))
    W = np.linalg.inv((g == g[:, None]) * (fit.cov_re["g"].iat[0, 0] + fit.sigma**2 * serial))
    found = fit.influence("g", refit=False)
    for level in LEVELS:
        rest = X.T @ (W * (g != level))
        assert_allclose(
            found.loc[level].iloc[2:6].astype(float), np.linalg.solve(rest @ X, rest @ y) - fit.coef[:4], 1e-7
        )
    assert found["change(I(2 * x))"].isna().all()


def test_groups_keep_their_labels():
    data = DATA.assign(id="P" + (100 - DATA.g).astype(str))
    for formula, options in (("y ~ x + (1 | id)", {}), ("y ~ x", {"residual": "cs(1 | id)"})):
        fit = lmm.fit(formula, data, **options)
        pd.testing.assert_frame_equal(fit.influence("id"), fit.influence(data.id), check_index_type=False)
    cells = quiet_fit("y ~ x + (1 | c/g)", data).influence("g:c", refit=True)
    assert cells.rows.to_dict() == data.groupby(["c", "g"]).size().to_dict()


@pytest.mark.parametrize(
    ("options", "asked"), [({}, {}), ({}, {"refit": False}), (OPTIONS["known and by"], {})]
)
def test_a_group_that_an_effect_rests_on(options, asked):
    fit = quiet_fit("y ~ x + I(region == 2) + (1 | g)", DATA, **options)
    with pytest.warns(lmm.ConvergenceWarning, match="without 1 group: 2"):
        found = fit.influence("region", **asked)
    assert list(found.status) == ["ok", "ok", "rank_lost", "ok"]
    assert list(found.iloc[:, 1:-1].isna().all(axis=1)) == [False, False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("fit.drop1('a')", "terms must be"),
        ("fit.drop1(test='chi-square', n=5)", "runs none"),
        ("lmm.fit('y ~ x', data).drop1('random')", "no random term"),
        ("lmm.fit('y ~ x + (1 | g)', data, method='henderson3').drop1()", "needs a likelihood"),
        ("lmm.Model.from_chunks('y ~ x + (1 | g)', lambda: [data]).fit().drop1()", "needs the rows"),
        ("lmm.Model.from_chunks('y ~ x + (1 | g)', lambda: [data]).fit().influence('g')", "needs the rows"),
        ("fit.influence('region')", r"by=data\['region'\]"),
        ("fit.influence(data.g.where(data.g > 1))", "by is missing"),
        ("fit.influence(data.g * 0)", "one group"),
        ("fit.influence(data.k, refit=False)", "split 'g'"),
        ("fit.influence('g', refit=0)", "True or False"),
        ("fit.influence('g', refit=False, control=lmm.Control())", "makes none"),
        ("fit.influence(refit=False)", "Name those in by="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(lmm.LmmError, match=message):
        eval(call, {"fit": lmm.fit("y ~ x + (1 | g)", DATA), "data": DATA, "lmm": lmm})
