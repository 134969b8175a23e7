"""Tests on public data, against lmerTest, pbkrtest, emmeans, clubSandwich and the papers."""

import numpy as np
import pytest
from inference_cases import PUBLISHED
from numpy.testing import assert_allclose
from reference_cases import fit_case, load_cases, load_table, with_r_names

import lmmcore as lmm
from lmmcore.core._inference.variability import combine_degrees

CASES = load_cases("public.json")
ANOVAS = {
    "anova_2": (2, "satterthwaite"),
    "anova_3": (3, "satterthwaite"),
    "anova_3_kenward_roger": (3, "kenward-roger"),
}


def fitted(name):
    return fit_case(CASES[name])[0]


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "inference" in case])
def test_the_public_cases(name):
    fit, want = fitted(name), CASES[name]["inference"]
    order = CASES[name]["expect"]["beta_names"]
    assert_allclose(with_r_names(fit.coef_table()["df"])[order], want["satterthwaite_df"], rtol=1e-3)
    if "kenward_roger_df" in want:
        table = fit.coef_table(df="kenward-roger")
        assert_allclose(with_r_names(table["df"])[order], want["kenward_roger_df"], rtol=1e-4)
        assert_allclose(with_r_names(table["se"])[order], want["kenward_roger_se"], rtol=1e-4)
    for key in ANOVAS.keys() & want.keys():
        table = fit.anova(type=ANOVAS[key][0], df=ANOVAS[key][1])
        assert list(table.index) == list(want[key])
        for term, row in want[key].items():
            assert_allclose(table.loc[term, list(row)], list(row.values()), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "file"),
    [("sleepstudy", "sleepstudy"), ("penicillin", "Penicillin"), ("blackmore", "Blackmore"), ("sat", "sat")],
)
def test_both_forms_of_satterthwaite(name, file):
    want = PUBLISHED["satterthwaite"][name]
    fit = lmm.fit(want["formula"], load_table({"data": f"data/{file}.csv"}))
    assert_allclose(fit.coef_table()["se"], want["se"], rtol=1e-5)
    assert_allclose(fit.coef_table()["df"], want["df_reml_observed_information"], rtol=1e-5)
    assert_allclose(fit.coef_table()["df"], want["df_lmerTest"], rtol=1e-3)
    assert_allclose(
        fit.coef_table(df="satterthwaite-expected")["df"], want["df_reml_expected_information"], rtol=1e-5
    )


def test_f_tests():
    want = PUBLISHED["f_tests"]["cake"]
    assert_allclose(fitted("cake").anova().T, [want[key] for key in ("F", "ndf", "ddf", "p")], rtol=1e-5)
    want, fit = PUBLISHED["f_tests"]["blackmore"], fitted("blackmore")
    assert_allclose(fit.test(want["L"]).iloc[0], [want[key] for key in ("F", "ndf", "ddf", "p")], rtol=1e-4)
    rescaled = fit.test("group[T.patient] = 0, 10 * age8:group[T.patient] = 0")
    assert rescaled["df_den"].item() == pytest.approx(want["ddf_with_second_row_of_L_times_10"], rel=1e-4)
    for case in PUBLISHED["f_tests"]["combination_rule"]["cases"]:
        assert combine_degrees(np.array(case["component_df"], float)) == pytest.approx(case["ddf"])


def test_the_sleep_study():
    want, fit = PUBLISHED["sleepstudy"], fitted("sleepstudy")
    assert_allclose(
        fit.coef_table(cov="cr2")[["se", "df"]].T, [want["cr2"]["se"], want["cr2"]["df"]], rtol=1e-7
    )
    small = lmm.fit("Reaction ~ Days + (1 | Subject)", lmm.datasets.load("sleepstudy"))
    row = lmm.compare(small, fitted("sleepstudy_ml")).iloc[1]
    assert {"chisq": row["chisq"], "df": row["df"]} == pytest.approx(want["lrt_against_intercept_only"])


def test_the_means_of_cake():
    means = fitted("cake").marginal_means("recipe")
    for table, rows, columns in [
        (means.table(), "marginal_means_of_recipe", ["estimate", "se", "df", "lower", "upper"]),
        (means.pairwise(), "pairwise_tukey", ["estimate", "se", "df", "t", "p"]),
    ]:
        want = [list(row.values()) for row in PUBLISHED["cake"][rows]]
        assert list(table.index) == [row[0] for row in want]
        assert_allclose(table[columns], [row[1:] for row in want], rtol=1e-6)
