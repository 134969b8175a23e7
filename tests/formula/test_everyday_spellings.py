"""Everyday spellings through a whole fit, and after it: on new rows, on a grid and in chunks."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm

ROW, RNG = np.arange(120), np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=120), "age": RNG.uniform(20, 70, 120).round(), "id": ROW // 5})
DATA["arm"] = np.array(["ctl", "high", "low"])[DATA.id % 3]
DATA["sex"], DATA["k"], DATA["ok"] = np.where(ROW % 7 < 3, "f", "m"), ROW % 4, ROW % 5 < 2
DATA["y"] = DATA.x + DATA.age / 20 + RNG.normal(size=24)[DATA.id] + RNG.normal(size=120)
MATRIX = [[-2, 0], [1, -1], [1, 1]]


def fit(right, data=DATA, **options):
    return lmm.fit(f"y ~ {right} + (1 | id)", data, **options)


def chunks():
    ordered = DATA.sort_values("age")
    return [ordered[start : start + 25] for start in range(0, 120, 25)]


def assert_same(found, expected):
    assert_allclose(found.criterion, expected.criterion, rtol=1e-9)
    assert_allclose(found.coef, expected.coef, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["उम्र", "อายุ", "a\u0302ge", "வயது", "سن\u200cها", "年齢"])
def test_names_in_any_script(name):
    found = fit(f"{name} + I({name}^2)", DATA.rename(columns={"age": name}))
    assert list(found.coef.index) == ["Intercept", name, f"I({name}^2)"]
    assert_same(found, fit("age + I(age^2)"))


def test_q_names_a_column_anywhere():
    data = DATA.rename(columns={"y": "y 1", "x": "x's", "id": "the id"})
    found = lmm.fit("""Q('y 1') ~ Q("x's") + (1 | Q('the id'))""", data)
    assert (list(found.coef.index), list(found.ranef)) == (["Intercept", "x's"], ["the id"])
    assert_same(found, fit("x"))


def test_a_bar_without_parentheses():
    assert_same(lmm.fit("y ~ 1 | id", DATA), fit("1"))
    with pytest.warns(lmm.FormulaWarning, match="no fixed slopes"):
        found = lmm.Model("y ~ x | id", DATA)
    assert_same(found.fit(), lmm.fit("y ~ (x | id)", DATA))


@pytest.mark.parametrize(
    ("formula", "meaning"),
    [
        ("y ~ . - id + (1 | id)", "y ~ x + arm + `a b` + (1 | id)"),
        ("exp(y) ~ (. - id)^2 + (1 | id)", "exp(y) ~ (x + arm + `a b`)^2 + (1 | id)"),
        ("I(y - x) ~ 0 + . - id", "I(y - x) ~ 0 + arm + `a b`"),
        ("y ~ x + diag(0 + . - id - x - arm | id)", "y ~ x + (0 + `a b` | id)"),
    ],
)
def test_a_dot_stands_for_the_other_columns(formula, meaning):
    data = DATA[["x", "y", "id", "arm"]].assign(**{"a b": DATA.age})
    found, expected = lmm.fit(formula, data), lmm.fit(meaning, data)
    assert list(found.coef.index) == list(expected.coef.index)
    assert_same(found, expected)
    assert_same(lmm.fit(found.formula, DATA.assign(**data)), expected)
    assert_allclose(found.predict(data.assign(other=1)), expected.fitted, rtol=1e-6)


def test_a_dot_in_chunks_and_dask():
    formula, columns = "y ~ . - id + (1 | id)", ["y", "x", "arm", "id"]
    assert_same(lmm.Model.from_chunks(formula, lambda: [c[columns] for c in chunks()]).fit(), fit("x + arm"))
    assert_same(lmm.fit(formula, dd.from_pandas(DATA[columns], 3)), fit("x + arm"))


def test_a_dot_that_takes_in_the_groups_or_the_weights_warns():
    with pytest.warns(lmm.FormulaWarning, match="'id', 'age' too"):
        fit(".", DATA[["y", "x", "id", "age"]], weights="age")


def test_a_removed_column_is_not_read():
    data = DATA[["y", "x", "id"]].assign(notes=[[]] * 120, gaps=np.nan)
    assert_same(fit(". - id - notes - gaps", data), fit("x"))


@pytest.mark.parametrize(
    "right",
    [
        "cut(age, c(0, 40, 55, 100)) + cut(x, 3)",
        "pd.cut(age, 4) + as.numeric(cut(x, 3))",
        "standardize(age) + I(x / np.std(x)) + I(k^2 / var(k) - k.mean()) + I(k / sum(k))",
        "standardize(age, center=False, ddof=1) + standardize(x, rescale=False)",
        "ns(age, knots=45, Boundary.knots=range(age)) + cr(x, knots=[0])[:, 0]",
        "ifelse(age > 60, 'old', sex) + (x > 0)",
        "paste(sex, age > 50) + I(x - mean(x[age > 60]))",
        "factor(labels=paste0('k', 1:4), k)",
        f"C(arm, {MATRIX}) + C(cut(age, 3), contr.sum(3))",
        "C(cut(age, 3), base=3) + C(arm, Sum(0)) + C(k, poly, 2)",
        "C(factor(age > 60), contr.sum(nlevels(age > 60)) / 2)",
        "factor(age > 60, levels=rev(levels(age > 60)))",
        "I((age - range(age)[1]) / np.ptp(age)) + factor(k, labels=letters[1:4]) + sub('h', 'l', arm)",
    ],
)
def test_chunks_learn_what_the_table_does(right):
    found, expected = lmm.Model.from_chunks(f"y ~ {right} + (1 | id)", chunks).fit(), fit(right)
    assert list(found.coef.index) == list(expected.coef.index)
    assert_same(found, expected)
    assert_allclose(found.predict(DATA[:2]), expected.fitted[:2], rtol=1e-5)


def test_dask_learns_what_the_table_does():
    right, options = (
        "cut(age, 3) + standardize(x) + arm + ifelse(ok, 'p', sex)",
        {"contrasts": {"arm": MATRIX}},
    )
    assert_same(fit(right, dd.from_pandas(DATA, 3), **options), fit(right, **options))


@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("I(x - ave(x, id))", r"ave\(x, id\)"),
        ("x.groupby(id).transform('mean')", "x.groupby"),
        ("cut(x, quantile(x), include.lowest=TRUE)", r"quantile\(x\)"),
        ("pd.qcut(x, 3)", "pd.qcut"),
        ("poly(x, age, degree=2)", "poly"),
        ("cr(x, df=4)", "cr"),
        ("cc(x, knots=[0], constraints='center')", "cc"),
        ("factor(arm, levels=unique(arm))", "unique"),
        ("I(x / length(x))", "length"),
    ],
)
def test_what_chunks_cannot_learn_is_refused_by_name(right, named):
    with pytest.raises(lmm.LmmError, match=f"{named}.* cannot be learned from chunks"):
        lmm.Model.from_chunks(f"y ~ {right}", chunks)


def test_group_means_are_the_fitted_ones_and_a_covariate_of_the_grid():
    found = fit("arm + I(x - ave(x, id)) + ave(x, id)")
    data = DATA.assign(between=DATA.groupby("id").x.transform("mean"))
    expected = fit("arm + I(x - between) + between", data)
    new = data[::17].assign(x=3.0)
    assert_allclose(found.predict(new), expected.predict(new))
    assert_allclose(found.marginal_means("arm").table(), expected.marginal_means("arm").table())
    assert_allclose(
        found.marginal_means("arm", at={"ave(x, id)": 1, "x": 2}).table(),
        expected.marginal_means("arm", at={"between": 1, "x": 2}).table(),
    )
    with pytest.raises(lmm.LmmError, match=r"ave\(x, id\).* none for 99"):
        found.predict(new.assign(id=99), new_groups="population")


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("cut(age, c(0, 40, 55, 100))", np.digitize(DATA.age, [40, 55], right=True)),
        ("pd.qcut(age, 3)", pd.qcut(DATA.age, 3, labels=False)),
        ("(age > 40)", DATA.age > 40),
        ("ifelse(age > 40, 'b', 'a')", DATA.age > 40),
    ],
)
def test_intervals_are_a_factor_of_the_grid(term, labels):
    found, expected = fit(f"sex * {term}"), fit("sex * factor(band)", DATA.assign(band=labels))
    assert_allclose(found.marginal_means("sex").table(), expected.marginal_means("sex").table())
    assert_allclose(found.marginal_means(term).table(), expected.marginal_means("band").table())
    assert_allclose(found.anova(), expected.anova())


@pytest.mark.parametrize(
    ("right", "contrasts", "meaning"),
    [
        ("arm * sex + x + ok", "sum", "C(arm, Sum) * C(sex, Sum) + x + C(ok, Sum)"),
        ("C(arm, Helmert) + ordered(k) + sex", "contr.sum", "C(arm, Helmert) + ordered(k) + C(sex, Sum)"),
        ("x", "sum", "x"),
        ("arm + sex", {"arm": "helmert"}, "C(arm, Helmert) + sex"),
        (
            "arm + factor(k)",
            {"arm": "Treatment('low')", "k": "poly"},
            "C(arm, Treatment('low')) + ordered(k)",
        ),
        ("sex + C(k)", {"sex": "contr.sum(2) / 2", "C(k)": "SAS"}, "C(sex, c(0.5, -0.5)) + C(k, contr.SAS)"),
        ("arm + sex", {"arm": np.array(MATRIX), "sex": [-1, 1]}, f"C(arm, {MATRIX}) + C(sex, Helmert)"),
        ("arm", {"arm": pd.DataFrame(MATRIX, ["ctl", "high", "low"])[::-1]}, f"C(arm, {MATRIX})"),
        ("arm", {"arm": [[-1], [0], [1]]}, "C(arm, c(-1, 0, 1), 1)"),
        ("arm", {"arm": [-1, 0, 1]}, "C(arm, c(-1, 0, 1))"),
        ("diag(0 + x:sex + x | k)", "sum", "diag(0 + x:C(sex, Sum) + x | k)"),
    ],
)
def test_the_option_is_the_same_as_c_in_the_formula(right, contrasts, meaning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.SingularFitWarning)
        found, expected = fit(right, contrasts=contrasts), fit(meaning)
        chunked = lmm.Model.from_chunks(f"y ~ {right} + (1 | id)", chunks, contrasts=contrasts).fit()
    assert_same(found, expected)
    assert_same(chunked, expected)
    assert_allclose(found.model_matrix(DATA[:3]), expected.model_matrix()[:3])
    assert_allclose(found.fitted, expected.fitted)


def test_the_option_keeps_names_short():
    named = {"arm": {"treated": [-2, 1, 1], "dose": [0, -1, 1]}, "sex": "sum"}
    found = fit("arm + sex", contrasts=named)
    assert list(found.coef.index) == ["Intercept", "arm[treated]", "arm[dose]", "sex[S.f]"]
    plain = fit("arm + sex")
    assert_allclose(found.anova(), plain.anova(), rtol=1e-5)
    assert_allclose(found.marginal_means("arm").table(), plain.marginal_means("arm").table(), rtol=1e-5)


@pytest.mark.parametrize(
    ("right", "contrasts", "says"),
    [
        ("arm", "summ", "must be one of"),
        ("arm", ["sum"], "not a list"),
        ("arm", {"amr": "sum"}, "not a predictor"),
        ("arm", {"id": "sum"}, "not a predictor"),
        ("k", {"k": "sum"}, r"write factor\(k\)"),
        ("C(arm, Helmert)", {"arm": "sum"}, "two codings"),
        ("arm", {"arm": "Treatment('none')"}, "not a level"),
        ("arm", {"arm": [[1], [2]]}, "for 2 levels, but it has 3"),
        ("arm", {"arm": np.eye(3)}, "fewer columns than rows"),
        ("arm", {"arm": [[1, 2], [0, 0], [-1, -2]]}, "follows from the others"),
        ("arm", {"arm": [1, np.nan, 0]}, "missing or infinite"),
        ("arm", {"arm": [["a"], ["b"], ["c"]]}, "matrix of numbers"),
        ("arm", {"arm": None}, "matrix of numbers"),
        ("arm", {"arm": pd.DataFrame(MATRIX, list("abc"))}, "has the rows"),
        ("C(arm, contr.sum(4))", None, "for 4 levels, but it has 3"),
        ("C(arm, contr.treatment(base=2))", None, "ambiguous"),
        ("C(arm, base=4)", None, "only 3 levels"),
        ("C(k, Treatment(7))", None, "not a level"),
        ("C(arm, contr.sum() / 2)", None, "number of levels"),
        ("cut(age, c(30, 50, 100))", None, "outside the breaks"),
        ("cut(age, quantile(age))", None, "include.lowest"),
        ("cut(age, c(0, 50, 50, 100))", None, "different numbers"),
        ("cut(age, 3, labels=c('a', 'b'))", None, "each of the 3 intervals"),
        ("ave(x, id, FUN=cumsum)", None, "FUN must be"),
        ("ave(x, id, FUN=np.std)", None, "FUN must be"),
        ("I(x[k == 1])", None, "only for a statistic"),
        ("I(x - mean(x[1]))", None, "by a condition"),
        ("max(x, 0)", None, "pmax"),
        ("x.shift(1)", None, "other rows"),
        ("I(x * c(1, 2))", None, "not with a column"),
        ("I(x - np.percentile(x, [25, 75])[1])", None, "only of R's lists"),
        ("I(x - range(x)[3])", None, "from 1 to 2"),
        ("ave(x, id, FUN=function(v) v - v[1])", None, "defines no functions"),
        ("ave(x, id, FUN=function(v) v - mean(age))", None, "defines no functions"),
        ("ave(x, id, FUN=function(v) 1 + scale(v))", None, "FUN must be"),
        ("sub('c', x, arm)", None, "text in quotes"),
        ("diff(x)", None, "order of the rows"),
        ("factor(arm:sex)", None, "See interaction"),
        ("grepl('[[:alpha:]]', arm)", None, "Python's re"),
        ("grepl('(', arm)", None, "no regular expression"),
        (r"sub('c', '\2', arm)", None, "cannot replace"),
        ("gsub('', 'abcdefghi', " * 6 + "arm" + ")" * 6, None, "could grow"),
        ("I(ok and x > 0)", None, "Write &"),
        ("I(ok && x > 0)", None, "Write &"),
        ("x \u2212 1", None, "Type '-' in its place"),
        ("case_when(ok ~ 1)", None, "cannot stand inside"),
        ("log(.)", None, "no column '.'"),
    ],
)
def test_refusals(right, contrasts, says):
    with pytest.raises(lmm.LmmError, match=says):
        fit(right, contrasts=contrasts)


def test_text_functions_and_named_lists_are_on_the_grid():
    found = fit("sub('m', 'M', sex) + grepl('h', arm) + factor(k, labels=LETTERS[1:4]) + age.gt(40)")
    expected = fit("sex + I(arm == 'high') + factor(k) + I(age > 40)")
    for by in ("sex", "k"):
        assert_allclose(found.marginal_means(by).table(), expected.marginal_means(by).table())


def test_a_function_in_ave_is_the_expression_that_it_stands_for(tmp_path):
    fit("arm + ave(x, id, FUN=function(v) (v - mean(v))^2)").save(tmp_path / "fit.lmm")
    found, expected = lmm.load(tmp_path / "fit.lmm"), fit("arm + I((x - ave(x, id))^2)")
    assert_allclose(found.predict(DATA[3:7]), expected.fitted[3:7])
    assert_allclose(found.marginal_means("arm").table(), expected.marginal_means("arm").table())


def test_a_level_for_missing_values_is_on_the_grid():
    data = DATA.assign(sex=DATA.sex.mask(ROW % 9 == 0))
    found, expected = fit("arm + addNA(sex)", data), fit("arm + sex", data.fillna({"sex": "unknown"}))
    assert_allclose(found.marginal_means("arm").table(), expected.marginal_means("arm").table())


def test_pythons_signs_survive_saving(tmp_path):
    found = fit("factor(age % 2 == 0) + C(~ok) + I(x - x[k == 1].mean())")
    found.save(tmp_path / "fit.lmm")
    loaded = lmm.load(tmp_path / "fit.lmm")
    assert_allclose(loaded.predict(DATA), found.fitted)
    assert_allclose(loaded.marginal_means([]).table(), found.marginal_means([]).table())


def test_too_few_contrasts_have_no_analysis_of_variance():
    with pytest.raises(lmm.LmmError, match="fewer contrasts"):
        fit("C(arm, poly, 1)").anova()
