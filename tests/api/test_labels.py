"""A label is the same group in every library's type, and two labels never become one."""

import datetime
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from api_helpers import assert_same_fit, refused
from numpy.testing import assert_allclose

import lmmcore as lmm

SLEEP = lmm.datasets.load("sleepstudy")
SUBJECTS = np.repeat(range(18), 10).tolist()
FORMULA = "y ~ x + (1 | g)"


def table(groups):
    return {"y": SLEEP.Reaction.to_numpy(), "x": SLEEP.Days.to_numpy(), "g": groups}


@pytest.fixture(scope="module")
def clean():
    return lmm.fit(FORMULA, table(SUBJECTS))


def objects(values):
    return pd.Series(values, dtype=object)


def decimals(values):
    return [Decimal(value) for value in values]


def int128(values):
    if not hasattr(pl, "Int128"):
        pytest.skip("This polars has no Int128.")
    return pl.Series(values, dtype=pl.Int128)


INTEGERS = {
    "list": list,
    "decimals": decimals,
    "fractions": lambda values: [Fraction(value) for value in values],
    "Arrow": lambda values: pa.array(decimals(values), pa.decimal128(38, 2)),
    "Arrow dictionary": lambda values: pa.array(decimals(values), pa.decimal256(50, 0)).dictionary_encode(),
    "polars decimal": lambda values: pl.Series(decimals(values), dtype=pl.Decimal(38, 0)),
    "polars Int128": int128,
    "categorical": lambda values: pd.Categorical(objects(decimals(values))),
}


@pytest.mark.parametrize("first", [0, 10**18, 2**63 - 9, 10**25])
@pytest.mark.parametrize("kind", INTEGERS)
def test_whole_identifiers_of_every_type(clean, kind, first):
    labels = [first + each for each in SUBJECTS]
    fit = lmm.fit(FORMULA, table(INTEGERS[kind](labels)))
    assert_same_fit(fit, clean)
    assert fit.ranef["g"].index.tolist() == labels[::10]
    assert_allclose(fit.predict(table(labels)), clean.fitted)


@pytest.mark.parametrize(
    "labels",
    [
        [1 + Decimal(each) / 10**20 for each in SUBJECTS],
        [2**60 + each if each else 0.5 for each in SUBJECTS],
        [uuid.UUID(int=2**100 + each) for each in SUBJECTS],
        np.array([bytes([200 + each]) for each in SUBJECTS]),
    ],
    ids=["long fractions", "integers beside a float", "UUID", "bytes"],
)
def test_other_identifiers_stay_distinct(clean, labels):
    assert_same_fit(lmm.fit(FORMULA, table(labels)), clean)


def test_large_identifiers_in_the_core():
    for labels in ([2**63 + 1, 2**63 + 2, 1], int128([2**100, 2**100 + 1, 1])):
        assert lmm.core.Term(labels).levels.tolist() == sorted(labels)


def test_responses_of_128_bits():
    model, y = lmm.Model(FORMULA, table(SUBJECTS)), SLEEP.Reaction.astype(int).tolist()
    assert_allclose(model.fit_many(int128(y).to_frame()).criterion, model.fit(y=y).criterion)


@pytest.mark.parametrize(
    ("people", "mothers"),
    [
        (np.array([2**60 + 1, 2**63 + 1, 2**63 + 2], np.uint64), [None, 2**60 + 1, 2**60 + 1]),
        (
            [datetime.date(2020, 1, day) for day in (1, 2, 3)],
            pd.to_datetime([None, "2020-01-01", "2020-01-01"]),
        ),
    ],
    ids=["integers", "dates"],
)
def test_a_parent_is_found_under_another_type(people, mothers):
    found = lmm.kinship({"p": people, "m": mothers, "f": [None] * 3}, person="p", mother="m", father="f")
    assert found.labels.tolist() == list(people)
    assert_allclose(found.matrix.toarray(), [[1, 0.5, 0.5], [0.5, 1, 0.25], [0.5, 0.25, 1]])


def test_a_short_decimal_is_the_float_that_it_reads_as(clean):
    fit = lmm.fit(FORMULA, table([Decimal(each) / 10 for each in SUBJECTS]))
    assert_allclose(fit.predict(table([each / 10 for each in SUBJECTS])), clean.fitted)


@pytest.mark.parametrize("kind", ["decimals", "polars Int128", "list"])
def test_large_exact_numbers_are_still_numbers(clean, kind):
    x = INTEGERS[kind]([10**20 * day for day in SLEEP.Days.tolist()])
    assert lmm.fit(FORMULA, table(SUBJECTS) | {"x": x}).coef["x"] == pytest.approx(clean.coef["x"] / 1e20)


DATES = {
    "dates": list,
    "datetimes": lambda days: [datetime.datetime.combine(day, datetime.time()) for day in days],
    "NumPy": lambda days: np.array(days, "datetime64[D]"),
    "NumPy scalars": lambda days: list(np.array(days, "datetime64[ns]")),
    "mixed": lambda days: [pd.Timestamp(day) if row % 2 else day for row, day in enumerate(days)],
    "pandas": lambda days: pd.Series(np.array(days, "datetime64[ns]")),
    "categorical": lambda days: pd.Categorical(objects(days)),
    "Arrow": pa.array,
    "Arrow dictionary": lambda days: pa.array(days, pa.date64()).dictionary_encode(),
    "polars": pl.Series,
    "polars datetime": lambda days: pl.Series(days).cast(pl.Datetime("ms")),
}
DAYS = [datetime.date(2020, 1, 1 + each) for each in SUBJECTS]
INSTANTS = pd.Series(pd.to_datetime(SUBJECTS, unit="h", utc=True))
CLOCK = [datetime.time(each, 30, 1, 5000) for each in SUBJECTS]
SPANS = [datetime.timedelta(hours=each) for each in SUBJECTS]
FAMILIES = {
    "dates": [make(DAYS) for make in DATES.values()],
    "instants": [
        INSTANTS,
        INSTANTS.dt.tz_convert("Asia/Tokyo"),
        [each.to_pydatetime() for each in INSTANTS],
        pa.array(INSTANTS).cast(pa.timestamp("s", "Europe/Paris")),
        pl.Series(INSTANTS),
    ],
    "times of day": [
        CLOCK,
        pa.array(CLOCK, pa.time32("ms")),
        pa.array(CLOCK, pa.time64("ns")),
        pl.Series(CLOCK),
    ],
    "durations": [SPANS, pd.Series(SPANS), list(np.array(SPANS, "m8[s]")), pa.array(SPANS), pl.Series(SPANS)],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_time_is_the_same_level_in_every_library(clean, family):
    K = np.eye(18) + 0.3 * np.eye(18, k=1) + 0.3 * np.eye(18, k=-1)
    related = lmm.fit(FORMULA, table(SUBJECTS), known={"g": (K, range(18))})
    for fitted in FAMILIES[family]:
        random, fixed = (lmm.fit(formula, table(fitted)) for formula in (FORMULA, "y ~ factor(g)"))
        for other in FAMILIES[family]:
            assert_allclose(random.predict(table(other), new_groups="population"), clean.fitted)
            assert_allclose(fixed.predict(table(other)), fixed.fitted)
        first = fixed.marginal_means("g", at={"g": [FAMILIES[family][0][0]]}).table().estimate
        assert_allclose(first, SLEEP.Reaction[:10].mean())
        assert_same_fit(lmm.fit(FORMULA, table(FAMILIES[family][0]), known={"g": (K, fitted[::10])}), related)


@pytest.mark.parametrize(
    ("new", "phrase"),
    [
        ([str(day) for day in DAYS], "another type"),
        ([f"{day}T00:00:00" for day in DAYS], "another type"),
        (pd.to_datetime(DAYS, utc=True), "holds dates with a time zone, but held dates"),
        (pd.PeriodIndex(DAYS, freq="D"), "holds periods"),
    ],
    ids=["text", "ISO text", "time zone", "periods"],
)
def test_fitted_dates_do_not_pass_for_new_groups(new, phrase):
    with refused(phrase):
        lmm.fit(FORMULA, table(pa.array(DAYS))).predict(table(new), new_groups="population")


def test_times_that_cannot_be_compared_are_refused():
    with refused("both dates and dates with a time zone"):
        lmm.fit(FORMULA, table([*DAYS[1:], INSTANTS[0]]))
    for nanoseconds in (pl.Series(SUBJECTS).cast(pl.Time), pa.array(SUBJECTS, pa.time64("ns"))):
        with refused("'g' holds values of type"):
            lmm.fit(FORMULA, table(nanoseconds))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DAYS[:95], pa.array(DAYS[95:])),
        (INSTANTS[:95].tolist(), INSTANTS[95:].dt.tz_convert("Asia/Tokyo").tolist()),
        (
            decimals(2**64 - 12 + each for each in SUBJECTS[:95]),
            [2**64 - 12 + each for each in SUBJECTS[95:]],
        ),
    ],
    ids=["dates", "time zones", "integers"],
)
def test_a_group_spans_chunks_of_different_types(clean, first, second):
    numbers = pd.DataFrame(table(SUBJECTS))
    chunks = [numbers[:95].to_dict("list") | {"g": first}, numbers[95:].to_dict("list") | {"g": second}]
    fit = lmm.Model.from_chunks(FORMULA, lambda: chunks).fit()
    assert_allclose(fit.ranef["g"], clean.ranef["g"], rtol=1e-6)


def test_large_identifiers_span_partitions(clean):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")

    data = pd.DataFrame(table(objects(decimals(2**64 - 12 + each for each in SUBJECTS))))
    with dask.config.set({"dataframe.convert-string": False}):
        fit = lmm.fit(FORMULA, dd.from_pandas(data, npartitions=4))
        assert_allclose(fit.ranef["g"], clean.ranef["g"], rtol=1e-6)


def dictionary(indices, entries, kind="int32"):
    return pa.DictionaryArray.from_arrays(pa.array(indices, kind), pa.array(entries))


NAMES = [f"s{each:02}" for each in range(18)]
DICTIONARIES = {
    "null entry": dictionary([*SUBJECTS[:-1], 18], [*NAMES, None]),
    "NaN entry": dictionary([*SUBJECTS[:-1], 18], [*np.arange(18.0), np.nan]),
    "null among large integers": dictionary([*SUBJECTS[:-1], 18], [*range(2**60, 2**60 + 18), None]),
    "repeated entries": dictionary([*range(179), None], [NAMES[each] for each in SUBJECTS]),
    **{kind: dictionary([*SUBJECTS[:-1], None], NAMES, kind) for kind in ("uint8", "uint32", "uint64")},
    "chunks": pa.chunked_array(
        [
            dictionary(SUBJECTS[:50], NAMES),
            dictionary(SUBJECTS[50:95], NAMES),
            dictionary([*(17 - each for each in SUBJECTS[95:-1]), None], NAMES[::-1]),
        ]
    ),
}


@pytest.mark.parametrize("kind", DICTIONARIES)
def test_every_valid_arrow_dictionary(kind):
    expected = lmm.fit(FORMULA, table([*SUBJECTS[:-1], None]))
    fit = lmm.fit(FORMULA, pa.table(table(DICTIONARIES[kind])))
    assert_allclose(fit.ranef["g"], expected.ranef["g"], rtol=1e-6)


def test_runs_in_arrow(clean):
    runs = pa.RunEndEncodedArray.from_arrays(list(range(10, 181, 10)), NAMES)
    assert_same_fit(lmm.fit(FORMULA, table(runs)), clean)


def test_an_xarray_in_memory_is_not_taken_for_dask(clean):
    xarray = pytest.importorskip("xarray")
    data = xarray.Dataset({name: ("row", column) for name, column in table(SUBJECTS).items()})
    model = lmm.Model(FORMULA, data)
    Y = xarray.DataArray(np.outer(SLEEP.Reaction, [1, 1]))
    for responses in (Y, Y.chunk()):
        assert_allclose(model.fit_many(responses).criterion, clean.criterion)


HOSTILE = ["\x1b[31mred", "a\nb", "c\rd\x07", "e\u202ef\x9b"]


def assert_harmless(text):
    assert all(line.isprintable() for line in text.split("\n")), ascii(text)
    assert "a\nb" not in text


def test_text_output_spells_out_control_characters():
    name = "a\nb\x1b"
    data = table(np.array([f"\x1b{each}a\nb" for each in SUBJECTS])) | {name: HOSTILE * 45}
    fit = lmm.fit(f"y ~ `{name}` + (1 | g)", data)
    by = lmm.fit("y ~ 1", data, residual=f"by(`{name}`)")
    results = [
        fit,
        fit.summary(),
        by,
        by.residual_structure,
        fit.marginal_means(name),
        fit.bootstrap(5, seed=0),
    ]
    for result in [*results, lmm.small_area.eblup(fit), lmm.lasso(fit, 1.0), lmm.lasso_path(fit)]:
        assert_harmless(repr(result))
    assert_harmless(fit._repr_html_())
    assert r"[T.a\nb]" in str(fit)
    assert f"{name}[T.a\nb]" in fit.coef


@pytest.mark.parametrize(
    "formula",
    ["y ~ log(`a\nb\x1b`)", "y ~ x + `a\nb\x1b` +", "y ~ (1 | `one\x1b`)", "y ~ x + (`a\nb\x1b` || g)"],
)
def test_messages_spell_out_control_characters(formula):
    data = table(SUBJECTS) | {"a\nb\x1b": HOSTILE * 45, "one\x1b": [1] * 180}
    with pytest.raises((lmm.LmmError, lmm.FormulaWarning)) as raised:
        lmm.Model(formula, data)
    assert_harmless(str(raised.value))
    assert r"\x1b" in str(raised.value)
