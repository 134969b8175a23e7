"""Arrow streams and lazy tables: read once, and only the columns in use."""

import importlib.util

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm

SLEEP = lmm.datasets.load("sleepstudy")
SLEEP = SLEEP.assign(Subject="s" + SLEEP.Subject.astype(str), w=1.0 + SLEEP.Days % 3, o=SLEEP.Days**2)
FORMULA = "Reaction ~ Days + (1 | Subject)"
OPTIONS = {"weights": "w", "offset": "o", "residual": "ar1(Days | Subject)"}


class Stream:
    """Nothing but the interface, and only once."""

    def __init__(self, frame):
        self.tables = [pa.table(frame).to_reader(50)]

    def __arrow_c_stream__(self, requested_schema=None):
        return self.tables.pop().__arrow_c_stream__(requested_schema)


def relation(frame):
    return pytest.importorskip("duckdb").from_arrow(pa.table(frame))


SOURCES = [
    Stream,
    relation,
    lambda frame: pl.from_pandas(frame).lazy(),
    lambda frame: pa.table(frame).to_reader(50),
    lambda frame: pyarrow.dataset.dataset(pa.table(frame)),
]


@pytest.fixture(params=SOURCES, ids=["stream", "duckdb", "polars", "reader", "dataset"])
def source(request):
    return lambda frame: request.param(frame.reset_index(drop=True))


def test_a_fit_and_its_predictions(source):
    expected, found = lmm.fit(FORMULA, SLEEP, **OPTIONS), lmm.fit(FORMULA, source(SLEEP), **OPTIONS)
    assert found.criterion == expected.criterion
    given, new = SLEEP[:6], SLEEP[6:10].drop(columns="Reaction")
    assert_allclose(found.predict(source(new)), expected.predict(new))
    assert_allclose(found.model_matrix(source(new)), expected.model_matrix(new))
    options = {"interval": "prediction", "weights": "w"}
    others, allowed = new.assign(Subject="new"), {"new_groups": "population", **options}
    assert_allclose(found.predict(source(others), **allowed), expected.predict(others, **allowed))
    assert_allclose(
        found.predict(source(new), given=source(given), **options),
        expected.predict(new, given=given, **options),
    )


def test_a_dot_odd_names_and_chunks(source):
    data = SLEEP[["Reaction", "Days", "Subject", "w"]].rename(columns={"Days": '^D"ay.*$', "w": "*"})
    formula, expected = "Reaction ~ . - Subject + (1 | Subject)", lmm.fit(f"{FORMULA} + w", SLEEP)
    assert lmm.fit(formula, source(data)).criterion == expected.criterion
    model = lmm.Model.from_chunks(formula, lambda: map(source, (data[:70], data[70:])))
    assert model.fit().criterion == pytest.approx(expected.criterion)


def test_rows_are_counted_without_a_column_in_use(source):
    fit = lmm.fit("Reaction ~ 1 + (1 | Subject)", SLEEP)
    assert len(fit.predict(source(SLEEP[["w"]][:7]), random=False)) == 7


def test_small_areas(source):
    fit = lmm.fit(FORMULA, SLEEP)
    found, expected = (lmm.small_area.eblup(fit, population=each) for each in (source(SLEEP), SLEEP))
    assert_allclose(found.table(), expected.table())


def test_errors_know_all_columns(source):
    with pytest.raises(lmm.LmmError, match="Did you mean 'Days'"):
        lmm.fit("Reaction ~ days", source(SLEEP))
    with pytest.raises(lmm.LmmError, match="no rows"):
        lmm.fit(FORMULA, source(SLEEP[:0]))


def test_a_reader_that_is_used_up_is_no_empty_table():
    fit = lmm.fit(FORMULA, reader := pa.table(SLEEP).to_reader(50))
    for use in (lambda: fit.predict(reader), lambda: fit.predict(SLEEP, given=reader)):
        with pytest.raises(lmm.LmmError, match="can be read only once"):
            use()


def test_a_column_that_is_not_in_use_is_not_computed():
    formula, expected = (
        "Reaction ~ . - Subject - bad - w - o + (1 | Subject)",
        lmm.fit(FORMULA, SLEEP).criterion,
    )
    lazy = pl.from_pandas(SLEEP).lazy().with_columns(bad=pl.col("Subject").cast(pl.Int32))
    with pytest.raises(pl.exceptions.InvalidOperationError):
        lazy.collect()
    assert lmm.fit(formula, lazy).criterion == expected
    assert lmm.fit(formula, relation(SLEEP).project("*, Subject::INTEGER AS bad")).criterion == expected


def test_the_unused_columns_of_a_stream_are_not_kept():
    held = []

    def batches():
        for _ in range(6):
            held.append(pa.total_allocated_bytes())
            yield pa.RecordBatch.from_pydict(
                {"y": np.random.default_rng(0).random(100), "wide": ["x" * 10_000] * 100}
            )

    schema = pa.schema({"y": pa.float64(), "wide": pa.string()})
    stream = pa.RecordBatchReader.from_stream(pa.RecordBatchReader.from_batches(schema, batches()))
    assert lmm.fit("y ~ 1", stream).nobs == 600
    assert held[-1] - held[1] < 100_000


def test_polars_reads_a_stream_where_pyarrow_is_absent(monkeypatch):
    streams, find = [Stream(SLEEP), relation(SLEEP), Stream(SLEEP)], importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "pyarrow" else find(name))
    is_new = tuple(map(int, pl.__version__.split(".")[:2])) >= (1, 12)
    for stream in streams[:2] if is_new else []:
        assert lmm.fit(FORMULA, stream).criterion == lmm.fit(FORMULA, SLEEP).criterion
    monkeypatch.setattr(pl, "__version__", "1.9.0")
    with pytest.raises(lmm.LmmError, match=r"polars 1\.12 or later"):
        lmm.fit(FORMULA, streams[2])
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(lmm.LmmError, match="needs pyarrow or polars"):
        lmm.fit(FORMULA, streams[2])


@pytest.mark.parametrize("column", [SLEEP.Days, pl.Series([1.0]), pa.chunked_array([[1.0]])])
@pytest.mark.parametrize("formula", [FORMULA, "Reaction ~ ."])
def test_one_column_is_no_table(column, formula):
    with pytest.raises(lmm.LmmError, match="The data must be a"):
        lmm.fit(formula, column)
