"""Model.from_chunks, against the fit of the whole table."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from large_cases import (
    ONE_GROUPING,
    OTHERS,
    SLOPES,
    assert_agrees,
    assert_close,
    assert_same_inference,
    split,
    visits,
    with_warnings,
)

import lmmcore as lmm

TABLE = visits()


def from_parts(formula, parts, **options):
    return lmm.Model.from_chunks(formula, lambda: parts, **options)


def compare(formula, table, parts=None, method="reml", tolerance=1e-8, **options):
    parts = split(table, 4) if parts is None else parts
    whole, expected = with_warnings(lambda: lmm.fit(formula, table, method=method, **options))
    fit, warned = with_warnings(lambda: from_parts(formula, parts, **options).fit(method=method))
    assert warned == expected
    assert_agrees(fit, whole, table, tolerance)
    return fit, whole


@pytest.mark.parametrize(
    ("formula", "options", "method", "shuffled"),
    [
        *((*case, "reml", True) for case in ONE_GROUPING + OTHERS),
        (*ONE_GROUPING[2], "ml", False),
        (*OTHERS[0], "ml", False),
    ],
)
def test_it_equals_the_fit_in_memory(formula, options, method, shuffled):
    table = TABLE.sample(frac=1, random_state=1) if shuffled else TABLE
    assert_same_inference(*compare(formula, table, method=method, **options))


def test_chunks_may_be_of_any_kind_and_size():
    table = TABLE.drop(columns="stage").assign(dose=TABLE.dose.mask(TABLE.index < 30))
    first, second, third = split(table.iloc[31:], 3)
    blank = table.iloc[:30].assign(arm=np.nan)  # As a reader types a column without values.
    parts = [table.iloc[:0], blank, table.iloc[30:31].to_dict("list"), pl.from_pandas(first)]
    compare(SLOPES, table, [*parts, pa.Table.from_pandas(second), third.astype({"subject": float})])


def test_sparse_fixed_columns_stay_sparse():
    table = visits(1500).assign(site=lambda t: t.subject % 60)
    fit, _ = compare("y ~ factor(site) * dose + (1 | subject)", table)
    compiled = fit._model.design._compiled
    assert compiled.X.sparse
    assert compiled.X.num_rows < len(table) / 2


@pytest.mark.parametrize(
    "terms",
    [
        "scale(dose) + center(gappy) + scale(time, center=FALSE)",
        "poly(time, 5) + poly(gappy, 2, raw=TRUE)",
        "poly(scale(log(time + sd(dose))), 2) + I((dose - mean(dose)) / (max(gappy) - min(gappy)))",
        "ns(time, knots=c(3, 6)) + bs(dose)",
        "relevel(arm, 'placebo') + C(clinic, Treatment('c3')):dose + factor(subject %/% 70):time",
        "C(arm, contr.sum) + ordered(stage) + as.numeric(factor(clinic)) + dummy(clinic, 'c0')",
        "interaction(arm, stage) + I(subject > 100) + factor(subject > 50, labels=c('a', 'b'))",
    ],
)
def test_transforms_learn_from_the_whole_data(terms):
    compare(f"y ~ {terms} + (1 | subject)", TABLE)


def test_polynomials_of_more_values_than_are_kept():
    table = visits(2500).assign(skewed=lambda t: 1e6 + np.exp(t.dose))
    compare("y ~ poly(skewed, 6) + scale(time) + (1 | clinic)", table, split(table, 3), tolerance=1e-7)


@pytest.mark.parametrize("call", ["median(dose)", "ns(dose, df=3)", "bs(dose, 5)"])
def test_what_needs_quantiles_is_refused_by_name(call):
    with pytest.raises(lmm.LmmError, match="cannot be learned from chunks") as refusal:
        from_parts(f"y ~ {call} + (1 | subject)", split(TABLE, 3))
    assert call[:7] in str(refusal.value)


def test_categories_that_differ_between_chunks_are_united():
    table = TABLE.astype({"arm": "category", "name": "category"})
    parts = [part.astype({"arm": "category", "name": "category"}) for part in split(TABLE, 5)]
    compare("y ~ arm + (1 | name)", table, parts)


@pytest.mark.parametrize("num_parts", [1, 3, 7])
def test_large_means_cost_no_more_than_their_rounding(num_parts):
    # The seconds span a minute, so only their range tells them from the intercept.
    table = TABLE.assign(y=TABLE.y + 1e9, year=2010 + TABLE.time, second=1.7e9 + 10 * TABLE.dose)
    fit = from_parts("y ~ year + I(year^2) + second + (year | subject)", split(table, num_parts)).fit()
    near = table.assign(y=table.y - 1e9, year=table.year - 2010, second=table.second - 1.7e9)
    whole = lmm.fit("y ~ year + I(year^2) + second + (year | subject)", near)
    assert fit.aliased == []
    # A number near 1e9 is rounded to 1e-7.
    assert fit.criterion == pytest.approx(whole.criterion, rel=0, abs=1e-4)
    assert_close(fit.coef.iloc[2:], whole.coef.iloc[2:], 1e-6)
    assert_close(fit.predict(table) - 1e9, whole.fitted, 1e-6)


def test_units_do_not_matter():
    compare(SLOPES, TABLE.assign(dose=TABLE.dose * 1e-120, time=TABLE.time * 1e100, y=TABLE.y * 1e20))


def test_the_summary_is_that_in_memory_without_the_residuals():
    fit, whole = compare("y ~ gappy + (time | subject)", TABLE, weights="w")
    sections = [part for part in whole.summary().split("\n\n") if not part.startswith("Scaled residuals")]
    assert fit.summary() == "\n\n".join(sections)
    assert fit.diagnostics.rho == pytest.approx(whole.diagnostics.rho, rel=1e-8)
    assert np.isnan(from_parts("y ~ (time + dose | subject)", [TABLE]).fit().diagnostics.rho)


def test_it_pickles_without_the_chunks():
    model = from_parts(SLOPES, split(TABLE, 3))
    whole = lmm.fit(SLOPES, TABLE)
    assert_agrees(pickle.loads(pickle.dumps(model)).fit(), whole, TABLE)
    assert_agrees(pickle.loads(pickle.dumps(model.fit())), whole, TABLE)


def test_memory_does_not_grow_with_the_rows():
    chunk = pd.concat([TABLE[["y", "time", "dose", "subject"]]] * 10)

    def peak(count):
        tracemalloc.start()
        try:
            model = from_parts("y ~ scale(dose) + (time | subject)", [chunk] * count)
            assert model.nobs == count * len(chunk)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(16) < 1.5 * peak(4)


def test_what_needs_the_rows_says_so():
    model = from_parts(SLOPES, split(TABLE, 3))
    fit = model.fit()
    for name, call in {
        "fitted": lambda: fit.fitted,
        "residuals": lambda: fit.residuals,
        "predict": fit.predict,
        "y=": lambda: model.fit(y=TABLE.y),
        "fit_many": lambda: model.fit_many(TABLE[["y"]]),
    }.items():
        with pytest.raises(lmm.LmmError, match=f"{name}.* needs the rows"):
            call()


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([], "new iterator"),
        ([TABLE.iloc[1:]], "rows at first"),
        ([TABLE.assign(dose=TABLE.dose.mask(TABLE.index == 5, 0))], "'dose' changed"),
        ([TABLE.assign(subject=TABLE.subject + 1)], "'subject' changed"),
        ([TABLE.assign(arm=TABLE.arm.mask(TABLE.index == 5, "low"))], "'arm' changed"),
        ([TABLE.assign(arm=TABLE.arm.mask(TABLE.index == 5, "new"))], "same each time"),
    ],
)
def test_data_that_changes_between_passes_is_refused(second, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Model.from_chunks(SLOPES, iter([[TABLE], second]).__next__)


def test_the_same_rows_may_come_in_another_order():
    passes = iter([split(TABLE, 2), split(TABLE.iloc[::-1], 5)])
    assert_agrees(lmm.Model.from_chunks(SLOPES, passes.__next__).fit(), lmm.fit(SLOPES, TABLE), TABLE)


@pytest.mark.parametrize(
    ("formula", "chunks", "options", "message"),
    [
        (SLOPES, [TABLE], {}, "must be a function"),
        (SLOPES, lambda: TABLE, {}, "iterable of tables"),
        (SLOPES, list, {}, "no rows"),
        (SLOPES, lambda: ["a.parquet"], {}, "In chunk 0: The data must be"),
        (SLOPES, lambda: [TABLE, TABLE.drop(columns="dose")], {}, "In chunk 1: .* no column 'dose'"),
        (SLOPES, lambda: [TABLE, TABLE.assign(dose=np.inf)], {}, "In chunk 1: 'dose' is infinite"),
        (
            SLOPES,
            lambda: [TABLE, TABLE.astype({"subject": str})],
            {},
            "numbers in chunk 0 but text in chunk 1",
        ),
        (SLOPES, lambda: [TABLE.assign(y=np.nan)] * 2, {}, "'y' is missing in all"),
        (SLOPES, lambda: [TABLE.assign(y=0.1)] * 2, {}, "is constant"),
        (SLOPES, lambda: [TABLE.assign(y=TABLE.subject + TABLE.dose)] * 2, {}, "no residual variation"),
        (SLOPES, lambda: [TABLE.assign(subject=1)] * 2, {}, f"one level in the {2 * len(TABLE)} rows"),
        (SLOPES, lambda: [TABLE], {"weights": TABLE.w}, "must be a column's name"),
        (SLOPES, lambda: [TABLE], {"sigma": -1}, "sigma must be"),
        (SLOPES, lambda: [TABLE], {"method": "ml"}, "Give it to Model.fit"),
        ("y ~ gappy", lambda: split(TABLE, 3), {"missing": "raise"}, f"in {TABLE.gappy.isna().sum()} of"),
        ("y ~ (1 | time)", lambda: split(TABLE, 3), {}, "cannot be told from the residual"),
        ("y ~ poly(rater, 9)", lambda: split(TABLE, 3), {}, "9 distinct values"),
        ("y ~ scale(dose, size=2)", lambda: [TABLE], {}, r"scale\(\) takes"),
        ("y ~ relevel(arm, 'none')", lambda: split(TABLE, 3), {}, "'none' is not a level"),
        ("~ time + (1 | subject)", lambda: [TABLE], {}, "no response"),
    ],
)
def test_refusals(formula, chunks, options, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Model.from_chunks(formula, chunks, **options).fit()


def test_labels_are_checked_across_chunks():
    with pytest.warns(lmm.DataWarning, match="differ only in case"):
        from_parts("y ~ (1 | name)", [TABLE, TABLE.assign(name=TABLE.name.str.upper())])


def test_marginal_means_are_those_of_the_whole_table():
    # `step` has two values in each chunk, and more in all. Later arms first appear in later chunks.
    table = TABLE.assign(step=TABLE.rater % 2 + (TABLE.index >= len(TABLE) // 2), late=(TABLE.time > 5) * 1)
    formula = "y ~ arm * late + stage + step + gappy + factor(dose > 0) + factor(rater %% 3) + (1 | subject)"
    options, half = {"weights": "w", "offset": "time"}, len(table) // 2
    fit = from_parts(formula, [table[:half], table[:0], table[half:]], **options).fit()
    whole = lmm.fit(formula, table, **options)
    for by, at in (("arm", {}), (["stage", "factor(dose > 0)"], {"arm": ["low", "high"]}), ("rater", {})):
        for weights in ("equal", "proportional"):
            tables = (own.marginal_means(by, at=at, weights=weights).table() for own in (fit, whole))
            pd.testing.assert_frame_equal(*tables, rtol=1e-6)
