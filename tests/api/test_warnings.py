"""Each class of warning. Any warning that a test does not expect fails it, so sound fits are covered too."""

import numpy as np
import pytest
from api_helpers import INTERCEPTS, SLOPES, assert_same_fit, with_entry

import lmmcore as lmm


def fit_with_warning(category, text, *arguments, **options):
    """A fit that gives just this warning, at the caller's line, and repeats it in its summary."""
    with pytest.warns(category, match=text) as caught:
        fit = lmm.fit(*arguments, **options)
    (warning,) = caught
    assert issubclass(category, lmm.LmmWarning)
    assert warning.filename == __file__
    assert str(warning.message).split()[-8:] == fit.summary().split()[-8:]
    return fit


def test_not_converged(sleep):
    control = lmm.Control(max_iterations=1, start={"Subject": np.diag([2, 0.1])})
    text = r"did not converge.*after 1 iteration .*Control\(max_iterations=\)"
    fit = fit_with_warning(lmm.ConvergenceWarning, text, SLOPES, sleep[sleep.index % 7 > 1], control=control)
    assert not fit.converged
    assert fit.diagnostics.stop == "max_iterations"
    assert fit.diagnostics.gap > fit.diagnostics.tolerance


def test_zero_variance(sleep):
    data = sleep.assign(Reaction=sleep.Reaction - sleep.groupby("Subject").Reaction.transform("mean"))
    fit = fit_with_warning(lmm.SingularFitWarning, "the variance of 'Subject' is zero", INTERCEPTS, data)
    assert fit.singular
    assert fit.converged
    assert fit.cov_re["Subject"].iloc[0, 0] == 0
    assert fit.diagnostics.ranks == {"Subject": 0}


def test_perfect_correlation():
    formula, oats = "yield ~ nitro + (nitro | Block)", lmm.datasets.load("Oats")
    fit = fit_with_warning(lmm.SingularFitWarning, "'Block' has rank 1 of 2", formula, oats)
    assert np.linalg.matrix_rank(fit.cov_re["Block"]) == 1


def test_aliased_column(sleep):
    formula, data = "Reaction ~ Days + Hours + (Days | Subject)", sleep.assign(Hours=24 * sleep.Days)
    fit = fit_with_warning(lmm.AliasedColumnWarning, "'Hours'.*2 of 3 columns", formula, data)
    assert fit.aliased == ["Hours"]
    assert np.isnan([fit.coef["Hours"], fit.se["Hours"], *fit.vcov["Hours"]]).all()
    assert fit.aic == pytest.approx(lmm.fit(SLOPES, sleep).aic, abs=1e-8)


def test_unidentified(sleep):
    formula, data = f"{INTERCEPTS} + (1 | Twin)", sleep.assign(Twin=-sleep.Subject)
    fit = fit_with_warning(lmm.UnidentifiedWarning, "'Subject', 'Twin' are not identified", formula, data)
    assert fit.criterion == pytest.approx(lmm.fit(INTERCEPTS, sleep).criterion, abs=1e-8)


@pytest.mark.parametrize("twin", ["S308", "s308 ", " s308", "s308\xa0", "\ufeffs308"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_that_look_alike(sleep, twin, dtype):
    data = with_entry(sleep.assign(Subject="s" + sleep.Subject.astype(str)), "Subject", 0, twin)
    difference = "spacing, punctuation or the form" if "\ufeff" in twin else "case or surrounding"
    with pytest.warns(lmm.DataWarning, match=f"'Subject' has labels that differ only in {difference}"):
        fit = lmm.fit(INTERCEPTS, data.astype({"Subject": dtype}))
    assert len(fit.ranef["Subject"]) == 19


@pytest.mark.parametrize("twin", ["\x1b[32mA\x1b[0m", "A\0", "A\nnote", "A\tnote", "<b>A</b>&nbsp;", "**A**"])
def test_label_with_debris(sleep, twin):
    data = with_entry(sleep.assign(grade=["A", "A*", "<A"] * 60), "grade", 0, twin)
    with pytest.warns(lmm.DataWarning, match=r"plus markup or control characters: \('[^']*', 'A'\)\. "):
        assert lmm.fit("Reaction ~ grade + (1 | Subject)", data).rank == 4


def test_label_that_looks_missing(sleep):
    with pytest.warns(lmm.DataWarning, match="look like missing values: 'n/a'"):
        lmm.fit(INTERCEPTS, with_entry(sleep, "Subject", 0, "n/a"))


def test_a_few_digits_as_text_are_a_factor(sleep):
    data = sleep.assign(dose=["1", "2", "3"] * 60)
    with pytest.warns(lmm.DataWarning, match=r"digits as text.*factor\(dose\)"):
        fit = lmm.fit("Reaction ~ dose + (1 | Subject)", data)
    assert_same_fit(fit, lmm.fit("Reaction ~ factor(dose) + (1 | Subject)", data))


def test_double_bar_on_a_factor():
    machines = lmm.datasets.load("Machines")
    with pytest.warns(lmm.FormulaWarning, match=r"diag\(0 \+ Machine \| Worker\)"):
        fit = lmm.fit("score ~ Machine + (0 + Machine || Worker)", machines)
    assert_same_fit(fit, lmm.fit("score ~ Machine + (0 + Machine | Worker)", machines))


def test_text_with_a_level_for_most_rows(sleep):
    data = sleep.assign(note=[f"note {row % 91}" for row in range(180)])
    with pytest.warns(lmm.DataWarning, match=r"91 distinct values in 180 rows, .* or write factor\(note\)"):
        assert lmm.fit("Reaction ~ note", data).rank == 91
