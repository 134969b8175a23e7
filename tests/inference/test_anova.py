"""The three types of hypothesis, against lmerTest."""

from contextlib import nullcontext

import numpy as np
import pytest
from inference_cases import FROM_R, figures, label, quiet_fit, table
from numpy.testing import assert_allclose

import lmmcore as lmm

NESTED = "y ~ a / b + (1 | g)"


@pytest.mark.parametrize("case", [case for case in FROM_R["anova"] if case["formula"] != NESTED], ids=label)
def test_against_lmertest(case):
    weights = "w" if case["weighted"] else None
    fit = quiet_fit(case["formula"], table(case["table"]), method=case["method"], weights=weights)
    for df in {"satterthwaite", "kenward-roger"} & case.keys():
        for kind, want in enumerate(map(figures, case[df]), 1):
            with pytest.warns(lmm.AliasedColumnWarning, match="'a:b") if fit.aliased else nullcontext():
                got = fit.anova(type=kind, df=df).to_numpy()
            assert_allclose(got[:, :3], want[:, :3], rtol=2e-4, err_msg=f"{df} {kind}")
            assert_allclose(np.log(got[:, 3]), np.log(want[:, 3]), rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore::lmmcore.AliasedColumnWarning")
@pytest.mark.parametrize("name", ["all", "gap"])
@pytest.mark.parametrize("coding", ["contr.sum", "contr.helmert", "contr.poly", "contr.SAS"])
def test_the_coding_does_not_matter(coding, name):
    plain = lmm.fit("y ~ a * b + a * x + (1 | g)", table(name))
    coded = lmm.fit(f"y ~ C(a, {coding}) * C(b, {coding}) + C(a, {coding}) * x + (1 | g)", table(name))
    for kind in ("I", "II", "III"):
        assert_allclose(coded.anova(type=kind), plain.anova(type=kind), rtol=1e-6)


def test_a_nested_factor_contains_its_parent():
    """lmerTest 3.1-3 misses this containment, and so tests `a` at the first level of `b` alone."""
    (case,) = (case for case in FROM_R["anova"] if case["formula"] == NESTED)
    nested, crossed = lmm.fit(NESTED, table()), lmm.fit("y ~ a * b + (1 | g)", table())
    first, _, third = map(figures, case["satterthwaite"])
    assert nested.test("a[T.a2], a[T.a3]")["F"].item() == pytest.approx(third[0, 0], rel=1e-5)
    for kind in (1, 2):
        assert_allclose(nested.anova(type=kind), first, rtol=2e-4)
    assert_allclose(nested.anova().loc["a"], crossed.anova().loc["a"])


def test_type_3_tests_the_columns_of_sum_coding():
    fit = lmm.fit("y ~ C(a, contr.sum) * C(b, contr.sum) + (1 | g)", table())
    assert fit.anova()["F"].iloc[0] == pytest.approx(fit.test(np.eye(9)[1:3])["F"].item())


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1e3, 1.7e9)])
def test_units_and_origin_do_not_matter(unit, origin):
    data, formula = table(), "y ~ a * x + z + (1 | g)"
    moved = lmm.fit(formula, data.assign(x=origin + unit * data.x))
    assert_allclose(moved.anova(type=1), lmm.fit(formula, data).anova(type=1), rtol=1e-5)
    for options in ({"df": "kenward-roger"}, {"df": "residual"}, {"cov": "cr2"}):
        want = lmm.fit(formula, data).test("Intercept, x, z", **options)
        assert_allclose(moved.test("Intercept, x, z", **options), want, rtol=1e-5)


def test_a_wholly_aliased_term_is_named():
    data = table().assign(s=lambda d: d.x + 2 * d.z)
    with pytest.warns(lmm.AliasedColumnWarning, match="from 's'"):
        got = quiet_fit("y ~ x + z + s + a + (1 | g)", data).anova()
    assert got.loc["s", "df_num"] == 0
    assert got.loc["s", ["F", "df_den", "p"]].isna().all()
    assert_allclose(got.drop("s"), lmm.fit("y ~ x + z + a + (1 | g)", data).anova())


@pytest.mark.parametrize("fixed", ["1", "0"])
def test_without_terms_the_table_is_empty(fixed):
    fit = lmm.fit(f"y ~ {fixed} + (1 | g)", table())
    assert fit.anova().shape == (0, 4)
    assert fit.coef_table().shape == (int(fixed), 7)


def test_hundreds_of_sparse_columns():
    """A balanced split plot, whose F tests are classical."""
    rng, levels = np.random.default_rng(0), 120
    g, b = np.repeat(np.arange(2 * levels), 2), np.tile([0, 1], 2 * levels)
    y = 2 * rng.standard_normal(2 * levels)[g] + rng.standard_normal(4 * levels)
    fit = lmm.fit("y ~ factor(a) * factor(b) + (1 | g)", {"y": y, "a": g // 2, "b": b, "g": g})
    plots = y.reshape(levels, 2, 2).mean(axis=2)
    F = 2 * plots.mean(axis=1).var(ddof=1) / plots.var(axis=1, ddof=1).mean()
    for kind, df in [(2, "satterthwaite"), (3, "kenward-roger")]:
        got = fit.anova(type=kind, df=df)
        assert_allclose(got.iloc[0, :3], [F, levels - 1, levels], rtol=1e-5)
        assert_allclose(got["df_den"], levels, rtol=1e-5)
    pairs = fit.marginal_means("a").pairwise()
    assert_allclose(pairs["se"], np.sqrt(plots.var(axis=1, ddof=1).mean()), rtol=1e-5)


def test_an_unknown_type_is_refused():
    with pytest.raises(lmm.LmmError, match="type must be 1, 2 or 3, not 4"):
        lmm.fit("y ~ a + (1 | g)", table()).anova(type=4)
