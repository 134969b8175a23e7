"""`tidy`, and fits side by side in maketables."""

import html
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm

SLEEP = lmm.datasets.load("sleepstudy")
ODD = r"<b>5% & \input{a_b}"


@pytest.fixture(scope="module")
def maketables():
    return pytest.importorskip("maketables")


@pytest.fixture(scope="module")
def fits():
    return [
        lmm.fit("Reaction ~ Days + (1 | Subject)", SLEEP, method="ml"),
        lmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP),
        lmm.fit("log(Reaction) ~ Days", SLEEP, residual="ar1(Days | Subject) + varExp(Days)"),
    ]


@pytest.mark.parametrize("options", [{}, {"df": "kenward-roger"}, {"cov": "cr2"}])
def test_tidy_joins_the_other_tables(fits, options):
    for fit in fits[1:]:
        found, limits = fit.tidy(level=0.9, **options).set_index("term"), fit.confint(level=0.9)
        assert list(found.index) == list(limits.index)
        assert_allclose(found.iloc[:2, 2:], fit.coef_table(level=0.9, **options))
        assert_allclose(found[["lower", "upper"]][2:], limits[2:])
        assert found[["df", "t", "p"]][2:].isna().all().all() and found.group[:2].isna().all()
    assert set(found.group[2:]) == {"Residual"}


def test_tidy_has_the_figures_of_lme4(fits):
    found = fits[1].tidy()
    assert list(found.effect) == ["fixed"] * 2 + ["ran_pars"] * 4
    assert list(found.group[2:]) == ["Subject"] * 3 + ["Residual"]
    assert_allclose(found.estimate, [251.405, 10.467, 24.741, 5.922, 0.0656, 25.592], atol=6e-4)
    assert_allclose(found.se[2], fits[1].variance_table().se.iloc[0] / 2 / found.estimate[2])


def test_tidy_of_fits_that_lack_some_figures():
    with pytest.warns(lmm.SingularFitWarning):
        singular = lmm.fit("Reaction ~ 1 + (1 | third)", SLEEP.assign(third=SLEEP.Reaction.rank() % 3))
    assert list(singular.tidy().se.isna()) == [False, True, False]
    moments = lmm.fit("Reaction ~ Days + (1 | Subject)", SLEEP, method="henderson3")
    assert list(moments.tidy().notna().sum()[3:]) == [4, 2, 0, 0, 0, 0, 0]
    with pytest.raises(lmm.LmmError, match="needs a likelihood"):
        moments.tidy(df="normal")


def test_fits_stand_side_by_side(maketables, fits):
    cells = maketables.ETable(fits, coef_fmt="b:.3f (se:.3f)").df.droplevel(0)
    assert list(cells.columns.get_level_values(0)) == ["Reaction", "Reaction", "log(Reaction)"]
    assert list(cells.loc["Days"]) == [f"{fit.coef['Days']:.3f} ({fit.se['Days']:.3f})" for fit in fits]
    assert list(cells.loc["Observations"]) == ["180"] * 3
    assert list(cells.loc["Subject: groups"]) == ["18"] * 3
    assert list(cells.loc["Method"]) == ["ML", "REML", "REML"]
    assert list(cells.loc["Subject: var(Days)"]) == ["-", "35.072", "-"]
    assert list(cells.loc["Residual: cor"]) == ["-", "-", f"{fits[2].residual_structure.rho:.3f}".rstrip("0")]
    assert list(cells.loc["Residual: var (before the variance functions)"] == "-") == [True, True, False]
    assert cells.loc["Residual: var"].iloc[1] == f"{fits[1].sigma ** 2:.3f}"


def test_every_kind_of_fit_has_a_column(maketables, fits):
    with pytest.warns(lmm.AliasedColumnWarning):
        aliased = lmm.fit("Reaction ~ Days + I(2 * Days) + (1 | Subject)", SLEEP, sigma=30)
    columns = [
        aliased,
        lmm.fit(fits[0].formula, SLEEP, method="3s"),
        lmm.Model.from_chunks(fits[1].formula, lambda: [SLEEP]).fit(),
        pickle.loads(pickle.dumps(fits[1])),
        fits[0].for_table(cov="cr2"),
    ]
    keys = ["Subject: sd(Intercept)", "Residual: var (known)", "se_type", "bic"]
    cells = maketables.ETable(columns, coef_fmt="se:.4f ci90l:.2f", model_stats=keys).df.droplevel(0)
    robust = fits[0].coef_table(cov="cr2", level=0.9).loc["Days"]
    assert len(cells) == 6 and cells.iloc[0, 4] == f"{robust.se:.4f} {robust.lower:.2f}"
    assert list(cells.iloc[:, 2]) == list(cells.iloc[:, 3])
    assert (cells.iloc[3, 0], cells.iloc[4, 4], cells.iloc[5, 1]) == ("900", "CR2", "-")
    assert set(cells.columns.get_level_values(0)) == {"Reaction"}


def test_labels_stay_text_in_every_format(maketables):
    data = SLEEP.assign(arm=np.where(SLEEP.Days % 2, ODD, "0")).rename(
        columns={"Subject": "<i>s_1", "Reaction": "<u>y"}
    )
    fit = lmm.fit("`<u>y` ~ arm + (1 | `<i>s_1`)", data)
    page = maketables.ETable([fit]).make("gt").as_raw_html()
    assert all(html.escape(text) in page for text in (ODD, "<i>s_1: groups", "<u>y"))
    assert not any(tag in page for tag in ("<b>", "<i>", "<u>"))
    cells = [cell.text for row in maketables.ETable([fit]).make("docx").tables[0].rows for cell in row.cells]
    assert {f"arm={ODD}", "<i>s_1: var(Intercept)", "<u>y"} <= set(cells)
    source = maketables.ETable([fit.for_table(latex=True)]).make("tex")
    assert r"arm=\textless{}b\textgreater{}5\% \& \textbackslash{}input\{a\_b\} &" in source
    assert r"\textless{}i\textgreater{}s\_1: groups & 18" in source and "<u>" not in source


def test_small_variances_keep_their_digits(maketables):
    data = SLEEP.assign(y=SLEEP.Reaction / 1e5, sum=SLEEP.groupby("Subject").Reaction.cumsum())
    small = lmm.fit("y ~ Days + (Days | Subject)", data)
    cells = maketables.ETable([small]).df.droplevel(0).iloc[:, 0]
    assert list(cells[-4:]) == ["6.55e-08", "6.12e-08", "3.51e-09", "0.066"]
    with pytest.warns(lmm.SingularFitWarning, match="residual variance is zero"):
        exact = lmm.fit("sum ~ Days + ar1(0 + factor(Days) | Subject)", data)
    assert exact.sigma > 0 and exact.__maketables_stat__("Residual: var") == 0


def test_a_fit_without_fixed_effects_has_a_column(maketables, fits):
    cells = maketables.ETable([lmm.fit("Reaction ~ 0 + (1 | Subject)", SLEEP), fits[1]]).df.droplevel(0)
    assert cells.loc["Days"].iloc[0] == "" and list(cells.loc["Subject: groups"]) == ["18", "18"]


@pytest.mark.parametrize(
    ("residual", "first", "second"),
    [
        ("by(week)", "Residual: var(a)", "Residual: var(b)"),
        ("csh(Days | Subject)", "Residual: var(0)", "Residual: var(1)"),
        ("ar1(Days | Subject, by=half)", "Residual[x]: var", "Residual[y]: var"),
    ],
)
def test_the_first_residual_variance_is_named_as_the_others_are(residual, first, second):
    data = SLEEP.assign(week=np.where(SLEEP.Days < 5, "a", "b"), half=np.where(SLEEP.index < 90, "x", "y"))
    fit = lmm.fit("Reaction ~ Days", data, residual=residual)
    found = [fit.__maketables_stat__(key) for key in (first, second)]
    assert_allclose(found, fit.residual_structure.sd.iloc[:2] ** 2)


def test_our_own_labels_need_no_escape_in_latex():
    fit = lmm.fit("Reaction ~ Days + (1 | Subject)", SLEEP, residual_cov=np.diag(1.0 + SLEEP.Days))
    keys = fit.__maketables_default_stat_keys__
    assert keys == fit.for_table(latex=True).__maketables_default_stat_keys__


def test_a_grouping_may_be_named_residual():
    data = SLEEP.assign(residual=SLEEP.Subject, week=np.where(SLEEP.Days < 5, "A", "Intercept"))
    assert lmm.fit("Reaction ~ Days + (1 | residual)", data, residual="by(week)").tidy().term.is_unique
    model = lmm.Model("Reaction ~ Days + (1 | residual)", data)
    row, share = model.fit_many(data[["Reaction"]]).table().iloc[0], model.fit().icc()["residual"]
    assert_allclose([row["share_residual_"], row["share_residual"]], [share, 1 - share], rtol=1e-6)
