"""Input that cannot be fitted gets an LmmError that names the cause, and is left as it was."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from api_helpers import INTERCEPTS, SLOPES, refused, with_entry

import lmmcore as lmm
from lmmcore._options import _FOR_READING


def test_a_refusal_is_a_value_error():
    assert issubclass(lmm.LmmError, ValueError)


@pytest.mark.parametrize(
    ("header", "advice"),
    [
        ("Dayz", "Did you mean 'Dayz'?"),
        ("days", "Did you mean 'days'? Upper and lower case differ."),
        (" Days ", "Did you mean ' Days '? That name has spaces around it"),
        ("Days\xa0", "spaces around it"),
        ("\ufeffDays", "byte-order mark"),
        ("ï»¿Days", "byte-order mark"),
        ("Days 2", "In a formula it is written `Days 2`"),
        ("Days;Week", "sep=';'"),
        ("time", "Its columns are: 'Reaction', 'time', 'Subject'."),
    ],
)
def test_unknown_column(sleep, header, advice):
    data = sleep.rename(columns={"Days": header})
    with refused("no column 'Days'", advice, data=data):
        lmm.fit(SLOPES, data)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("days ~ 1", {}),
        ("Reaction ~ log(days)", {}),
        ("Reaction ~ (days | Subject)", {}),
        ("Reaction ~ (1 | days)", {}),
        ("Reaction ~ Days - days", {}),
        ("Reaction ~ 1", {"weights": "days"}),
        ("Reaction ~ 1", {"offset": "days"}),
    ],
)
def test_unknown_column_in_any_role(sleep, formula, options):
    with refused("no column 'days'", "Did you mean 'Days'?", data=sleep):
        lmm.fit(formula, sleep, **options)


def test_column_in_the_index(sleep):
    with refused("'Subject'", "reset_index"):
        lmm.fit(SLOPES, sleep.set_index("Subject"))


def test_two_columns_of_one_name(sleep):
    with refused("more than one column named 'Days'"):
        lmm.fit(SLOPES, pd.concat([sleep, sleep[["Days"]]], axis=1))


@pytest.mark.parametrize(
    ("formula", "culprit"),
    [
        ("Reaction ~ Days + (Days | Subject", "("),
        ("Reaction ~ Days + (1 | Subject))", ")"),
        ("Reaction ~ Days + * (1 | Subject)", "*"),
        ("Reaction ~ Days + 1 | Subject", "|"),
        ("Reaction ~ Days$x + (1 | Subject)", "$"),
        ("Reaction ~ Days^2 + (1 | Subject)", "^"),
    ],
)
def test_malformed_formula_points_at_the_place(sleep, formula, culprit):
    with pytest.raises(lmm.LmmError, match="Cannot read the formula at character") as refusal:
        lmm.fit(formula, sleep)
    *_, line, caret = str(refusal.value).splitlines()
    assert line.strip() == formula
    assert caret.index("^") == line.rindex(culprit)


@pytest.mark.parametrize("value", [np.inf, -np.inf])
@pytest.mark.parametrize("column", ["Reaction", "Days", "Subject", "o"])
def test_infinity(sleep, column, value):
    data = with_entry(sleep.assign(o=1.0), column, 7, value)
    with refused(f"'{column}' is infinite in row 7", data=data):
        lmm.fit(SLOPES, data, offset="o")


@pytest.mark.parametrize(
    ("term", "phrase"),
    [
        ("log(Days)", "'log(Days)' is infinite in 18 rows (the first is row 0)"),
        ("sqrt(Days - 1)", "sqrt(Days - 1) is undefined in 18 rows"),
        ("lg(Days)", "no function 'lg' in formulas. Did you mean 'log'?"),
    ],
)
def test_expression_without_a_value(sleep, term, phrase):
    with refused(phrase, data=sleep):
        lmm.fit(f"Reaction ~ {term} + (1 | Subject)", sleep)


@pytest.mark.parametrize(
    ("response", "phrase"),
    [
        (["slow", "fast"] * 90, "holds text such as 'slow', 'fast'"),
        (pd.Categorical([1, 2] * 90), "is a factor with levels 1, 2"),
        (pd.date_range("2020-01-01", periods=180), "holds dates or times"),
    ],
)
def test_response_that_is_not_numeric(sleep, response, phrase):
    data = sleep.assign(Reaction=response)
    with refused("The response must be numeric", f"'Reaction' {phrase}", data=data):
        lmm.fit(SLOPES, data)


@pytest.mark.parametrize("formula", ["x ~ Days + (1 | Subject)", "Days ~ x", "Days ~ (x | Subject)"])
@pytest.mark.parametrize(
    ("spell", "phrases"),
    [
        (lambda x: x.astype(str), ["numbers as text", "pd.to_numeric"]),
        (lambda x: x.astype(str).str.replace(".", ","), ["'249,56'", "decimal=','"]),
        (lambda x: x.astype(str).mask(x.index == 5, "n/a"), ["'n/a'", "na_values"]),
        (lambda x: x.astype(object).mask(x.index == 5, "n/a"), ["'n/a'", "na_values"]),
        (lambda x: x.astype(str).mask(x.index == 5, "refused"), ["'refused'"]),
        (lambda x: x.astype(str) + " ms", ["the unit 'ms'"]),
        (lambda x: pd.to_datetime(x, unit="D").dt.strftime("%d/%m/%Y"), ["dates or times as text"]),
    ],
)
def test_numbers_as_text(sleep, formula, spell, phrases):
    data = sleep.assign(x=spell(sleep.Reaction))
    with refused("'x' holds", *phrases, data=data):
        lmm.fit(formula, data)


@pytest.mark.parametrize("doses", [["1,5", "2,5", "3"], ["1", "2", "n/a"], ["0", "1", "?"]])
def test_few_numbers_as_text_need_a_declaration(sleep, doses):
    data = sleep.assign(dose=doses * 60)
    with refused("'dose' holds numbers as text", "factor(dose)", data=data):
        lmm.fit("Reaction ~ dose + (1 | Subject)", data)
    assert lmm.fit("Reaction ~ factor(dose) + (1 | Subject)", data).rank == 3


def test_dates_as_a_predictor(sleep):
    data = sleep.assign(Days=pd.to_datetime(sleep.Days, unit="D"))
    with refused("'Days' holds dates or times", "factor(Days)", data=data):
        lmm.fit(INTERCEPTS, data)
    with refused("as.numeric(Days)", "no natural unit", data=data):
        lmm.fit("Reaction ~ as.numeric(Days)", data)


def test_the_advice_on_padded_numbers_works(sleep):
    saved = sleep.assign(Days=sleep.Days.mask(sleep.index == 3))[["Subject", "Days", "Reaction"]]
    text = saved.to_csv(index=False).replace(",", ", ")
    padded = pd.read_csv(io.StringIO(text)).rename(columns=str.strip)
    with refused("skipinitialspace=True", "pd.to_numeric(column.str.strip())", data=padded):
        lmm.fit(SLOPES, padded)
    read_again = pd.read_csv(io.StringIO(text), skipinitialspace=True)
    for data in (read_again, padded.assign(Days=pd.to_numeric(padded.Days.str.strip()))):
        assert lmm.fit(SLOPES, data).criterion == pytest.approx(lmm.fit(SLOPES, saved).criterion)


def test_the_attributes_of_other_packages_point_to_ours(sleep):
    fit = lmm.fit(SLOPES, sleep)
    for theirs, ours in _FOR_READING.items():
        with pytest.raises(AttributeError, match=re.escape(f"Use .{ours}.")):
            getattr(fit, theirs)
        assert hasattr(fit, re.match(r"\w+", ours)[0])
    with pytest.raises(AttributeError, match="has no attribute 'nonsense'"):
        _ = fit.nonsense


def test_grouping_with_one_level(sleep):
    data = sleep.assign(Subject=pd.Categorical(sleep.Subject)).head(10)
    with refused("'Subject' has only one level in the 10 rows", data=data):
        lmm.fit(INTERCEPTS, data)


def test_fixed_factor_with_one_level(sleep):
    with refused("'site' has only one level, 'A'"):
        lmm.fit("Reaction ~ site + (1 | Subject)", sleep.assign(site="A"))


@pytest.mark.parametrize(
    ("formula", "days", "phrase"),
    [
        ("Reaction ~ (1 | Subject:Days)", 10, "'Subject:Days' has 180 random effects"),
        (SLOPES, 2, "36 random effects (2 for each of 18 levels) for 36 rows"),
    ],
)
def test_as_many_random_effects_as_rows(sleep, formula, days, phrase):
    data = sleep[sleep.Days < days]
    with refused(phrase, data=data):
        lmm.fit(formula, data)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("response", "phrase"),
    [
        (lambda t: 3.0, "is constant"),
        (lambda t: 0.1 + 0.3 * t.Days, "has no residual variation"),
        (lambda t: np.sin(t.Subject), "has no residual variation"),
        (lambda t: np.sin(t.Subject) + np.cos(t.Subject) * t.Days, "has no residual variation"),
    ],
)
def test_no_residual_variation(sleep, method, response, phrase):
    data = sleep.assign(Reaction=response)
    with refused(f"The response 'Reaction' {phrase}", data=data):
        lmm.fit(SLOPES, data, method=method)


@pytest.mark.parametrize("seed", range(6))
def test_response_that_is_constant_within_groups(sleep, seed):
    data = sleep.assign(Reaction=np.random.default_rng(seed).normal(size=400)[sleep.Subject])
    with refused("The response 'Reaction' has no residual variation"):
        lmm.fit(INTERCEPTS, data)


def test_nothing_to_fit(sleep):
    with refused("The data has no rows"):
        lmm.fit(SLOPES, sleep.head(0))
    with refused("'Days' is missing in all 180 rows"):
        lmm.fit(SLOPES, sleep.assign(Days=np.nan))
    with refused("has no response"):
        lmm.fit("~ Days + (1 | Subject)", sleep)


def test_data_that_is_not_a_table(sleep):
    with refused("The formula comes first"):
        lmm.fit(sleep, SLOPES)
    with refused("not a str"):
        lmm.fit(SLOPES, "sleepstudy.csv")
    with refused("'Days' has 2 values, but the data has 180 rows"):
        lmm.fit(SLOPES, sleep.to_dict("list") | {"Days": [0, 1]})


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"REML": False}, "Use method='reml' or method='ml'"),
        ({"groups": "Subject"}, "(1 | group)"),
        ({"weight": "Days"}, "Did you mean 'weights'?"),
        ({"threads": 1}, "Control(threads=...)"),
        ({"method": "gls"}, "not 'gls'"),
        ({"algorithm": "bobyqa"}, "not 'bobyqa'"),
        ({"control": {"tolerance": 1}}, "control must be a Control"),
        ({"missing": "omit"}, "'drop' or 'raise', not 'omit'"),
        ({"sigma": 0}, "sigma must be a positive number"),
        ({"weights": np.ones(5)}, "'weights' has 5 values, but the data has 180 rows"),
        ({"weights": np.r_[1, -2, np.ones(178)]}, "negative in row 1, down to -2"),
        ({"weights": np.r_[1, np.inf, np.ones(178)]}, "'weights' is infinite in row 1"),
        ({"weights": np.zeros(180)}, "The weight is 0 in 180 rows"),
        ({"offset": ["a"] * 180}, "The offset must be numeric"),
    ],
)
def test_bad_option(sleep, options, phrase):
    with refused(phrase, data=sleep):
        lmm.fit(SLOPES, sleep, **options)


def test_missing_in_any_letter_case(sleep):
    sleep.loc[3, "Reaction"] = np.nan
    assert lmm.fit(SLOPES, sleep, missing="Drop").nobs == 179
    with refused("Values are missing in 1 of 180 rows"):
        lmm.fit(SLOPES, sleep, missing="RAISE")


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_a_coefficient_beyond_double_precision_is_named(sleep, unit):
    with refused("the coefficient of 'Days' is beyond the range of double precision"):
        lmm.fit(INTERCEPTS, sleep.assign(Days=sleep["Days"] * unit))


def test_option_in_the_wrong_place(sleep):
    with refused("Give it to Model.fit"):
        lmm.Model(SLOPES, sleep, method="ml")
    with refused("Give it to Model."):
        lmm.Model(SLOPES, sleep).fit(weights="Days")
