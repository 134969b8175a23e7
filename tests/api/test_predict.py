"""Predictions on new rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from api_helpers import SLOPES, refused
from numpy.testing import assert_allclose

import lmmcore as lmm


@pytest.fixture
def fit(sleep):
    return lmm.fit(SLOPES, sleep)


def test_a_prediction_is_the_fixed_part_plus_the_modes(fit):
    new = pd.DataFrame({"Days": [20, 0.5], "Subject": [372, 308]}, index=["b", "a"])
    lines = fit.ranef["Subject"].loc[[372, 308]] + fit.coef
    predicted = fit.predict(new)
    assert list(predicted.index) == ["b", "a"]
    assert_allclose(predicted, lines.Intercept + lines.Days * new.Days.to_numpy(), rtol=1e-13)
    population = fit.coef["Intercept"] + fit.coef["Days"] * new.Days
    assert_allclose(fit.predict(new[["Days"]], random=False), population, rtol=1e-13)


def test_without_a_table_the_rows_are_the_fitted_ones(fit, sleep):
    assert fit.predict().equals(fit.fitted)
    assert_allclose(fit.predict(random=False), fit.predict(sleep, random=False), rtol=1e-13)


@pytest.mark.parametrize(
    "term",
    [
        "poly(Days, 3)",
        "scale(Days)",
        "bs(Days, df=4)",
        "ns(Days, df=3)",
        "I(Days - mean(Days))",
        "factor(Days)",
        "as.character(Days)",
        "droplevels(factor(Days))",
        "C(Days, contr.sum)",
        "relevel(factor(Days), ref='4')",
        "as.numeric(factor(Days))",
        "Days + offset(sqrt(Days))",
    ],
)
def test_transforms_keep_what_they_learned(sleep, term):
    fit = lmm.fit(f"Reaction ~ {term} + (1 | Subject)", sleep)
    for rows in ([57], [179, 3, 22]):
        assert_allclose(fit.predict(sleep.loc[rows]), fit.fitted[rows], rtol=1e-12)


def test_new_group(fit):
    new = pd.DataFrame({"Days": 3, "Subject": [308, 999]})
    with refused("'Subject' has groups that were not in the fitted data", "999", "new_groups=", data=new):
        fit.predict(new)
    predicted = fit.predict(new, new_groups="population")
    assert predicted.equals(fit.predict(new, new_groups="Population"))
    assert_allclose(predicted, [fit.fitted[3], fit.predict(random=False)[3]], rtol=1e-13)


def test_new_inner_group_keeps_the_outer_effect():
    fit = lmm.fit("strength ~ 1 + (1 | batch/cask)", lmm.datasets.load("Pastes"))
    predicted = fit.predict({"batch": ["B"], "cask": ["z"]}, new_groups="population")
    assert_allclose(predicted, fit.coef + fit.ranef["batch"].loc["B"], rtol=1e-13)


def test_groups_of_another_type_do_not_pass_for_new_ones(fit):
    with refused("'Subject' has labels of another type", "('308', 308)"):
        fit.predict({"Days": [1], "Subject": ["308"]}, new_groups="population")
    assert_allclose(fit.predict({"Days": [1], "Subject": [308.0]}), fit.fitted[1], rtol=1e-13)


def test_unseen_fixed_level():
    fit = lmm.fit("score ~ Machine + (1 | Worker)", lmm.datasets.load("Machines"))
    new = pd.DataFrame({"Machine": ["A", "D"], "Worker": 1})
    with refused("'Machine' has levels that were not in the fitted data: 'D'", "'A', 'B', 'C'", data=new):
        fit.predict(new, new_groups="population")


def test_a_missing_value_gives_nan_in_its_row(fit):
    new = {"Days": [None, 1, 1], "Subject": [308, 308, None]}
    assert_allclose(fit.predict(new), [np.nan, fit.fitted[1], np.nan], rtol=1e-13)
    expected = [np.nan, fit.fitted[1], fit.predict(random=False)[1]]
    assert_allclose(fit.predict(new, new_groups="population"), expected, rtol=1e-13)


def test_no_rows(fit, sleep):
    assert fit.predict(sleep.head(0)).empty


def test_an_empty_cell_has_no_prediction():
    table = lmm.datasets.load("Oats")
    empty = (table.Variety == "Victory") & (table.nitro == 0.6)
    with pytest.warns(lmm.AliasedColumnWarning):
        fit = lmm.fit("yield ~ factor(nitro) * Variety + (1 | Block)", table[~empty])
    with pytest.warns(lmm.AliasedColumnWarning, match="The prediction is NaN in 6 rows"):
        predicted = fit.predict(table)
    assert_allclose(predicted, fit.fitted.reindex(table.index), rtol=1e-12)


def test_an_offset_must_be_known_for_new_rows(sleep):
    with refused("The offset was given as an array"):
        lmm.fit(SLOPES, sleep, offset=np.ones(180)).predict(sleep)
    fit = lmm.fit(SLOPES, sleep.assign(o=1.0), offset="o")
    assert_allclose(fit.predict(sleep.assign(o=11.0)), fit.fitted + 10, rtol=1e-13)


@pytest.mark.parametrize(
    ("new", "options", "phrase"),
    [
        ({"Days": [1]}, {}, "no column 'Subject'"),
        ({"Days": [1]}, {}, "random=False"),
        ({"Days": ["1"], "Subject": [308]}, {}, "'Days' was numeric in the fit"),
        ({"Days": [np.inf], "Subject": [308]}, {}, "'Days' is infinite in row 0"),
        (None, {"random": None}, "random must be True or False"),
        (None, {"new_groups": True}, "new_groups must be 'error' or 'population'"),
        (None, {"re_form": None}, "Use random=False"),
        (None, {"allow_new_levels": True}, "Use new_groups='population'"),
        (None, {"newdata": {}}, "first argument"),
    ],
)
def test_refusal(fit, new, options, phrase):
    with refused(phrase):
        fit.predict(new, **options)


def many_groups(kind):
    number = np.arange(10_000) // 2
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": number, "site": number % 7, "x": rng.normal(size=len(number))})
    table["y"] = table.x + rng.normal(size=5000)[number] + rng.normal(size=len(number))
    return table if kind == "int" else table.assign(g=("g" + table.g.astype(str)).astype(kind))


@pytest.mark.filterwarnings("ignore::lmmcore.AliasedColumnWarning")
@pytest.mark.parametrize(
    ("kind", "right"),
    [("int", "x + (1 | g)"), ("str", "x + I(2 * x) + (1 | g)"), ("category", "x + (1 | site:g)")],
)
def test_one_row_builds_nothing_as_long_as_the_levels(kind, right):
    table = many_groups(kind)
    fit, row = lmm.fit(f"y ~ {right}", table), table.iloc[[777]]
    stranger = row.assign(g=-5 if kind == "int" else "other")

    def both():
        return fit.predict(row).item(), fit.predict(stranger, new_groups="population").item()

    assert_allclose(both(), [fit.fitted[777], fit.predict(row, random=False).item()], rtol=1e-12)
    tracemalloc.start()
    both()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 5000


def test_a_few_rows_with_all_categories_of_a_large_table():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    table = many_groups("category")
    fit, rows = lmm.fit("y ~ x + (1 | g)", table), table.iloc[[9000, 4, 9001]]
    enum = pl.Series(rows.g.tolist(), dtype=pl.Enum(table.g.cat.categories.tolist()))
    for g in (rows.g, rows.g.array, pd.Index(rows.g), pa.array(rows.g), pa.table(rows)["g"], enum):
        assert_allclose(fit.predict({"x": rows.x.to_numpy(), "g": g}), fit.fitted[rows.index], rtol=1e-12)
