"""However a table is stored, it gives the same fit."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from api_helpers import SLOPES, assert_same_fit
from numpy.testing import assert_allclose

import lmmcore as lmm

FORMULA = "y ~ day + arm + late + (day | id)"


@pytest.fixture
def table(sleep):
    """A column of each kind, in values that every storage type holds exactly."""
    return pd.DataFrame(
        {
            "y": sleep.Reaction.round(),
            "day": sleep.Days,
            "arm": ["b", "c", "a"] * 60,
            "late": sleep.Days > 6,
            "id": sleep.Subject,
        }
    )


def in_chunks(table):
    whole = pa.Table.from_pandas(table)
    return pa.concat_tables([whole.slice(0, 77), whole.slice(77)])


STORAGE = {
    "nullable": lambda t: t.convert_dtypes(),
    "nullable floats": lambda t: t.astype({"y": "Float32", "day": "Float64", "id": "Float64"}),
    "pandas on Arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "categorical": lambda t: t.astype({"arm": "category", "id": "category"}),
    "unused levels": lambda t: t.assign(arm=pd.Categorical(t.arm, ["_", "a", "b", "z", "c"])),
    "float32": lambda t: t.astype({"y": "float32", "day": "float32", "id": "float32"}),
    "dict of Series": lambda t: dict(t.items()),
    "dict of arrays": lambda t: {name: column.to_numpy() for name, column in t.items()},
    "dict of lists": lambda t: t.to_dict("list"),
    "polars": pl.from_pandas,
    "polars categorical": lambda t: pl.from_pandas(t).cast({"arm": pl.Categorical}),
    "polars enum": lambda t: pl.from_pandas(t).cast({"arm": pl.Enum(["a", "b", "c", "d"])}),
    "Arrow": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Arrow chunks": in_chunks,
    "Arrow dictionary": lambda t: in_chunks(t.astype({"arm": "category"})),
}
COMPLETE_STORAGE = {
    "small integers": lambda t: t.astype({"y": "int16", "day": "uint8", "id": "uint64"}),
    "big-endian": lambda t: dict(t.items()) | {"y": t.y.to_numpy(">f8"), "id": t.id.to_numpy(">i4")},
    "decimals": lambda t: t.assign(y=t.y.map(Decimal)),
    "sparse": lambda t: t.astype({"day": pd.SparseDtype(int, 0)}),
    "text groups": lambda t: t.astype({"id": str}),
    "huge groups": lambda t: t.assign(id=t.id + 2**62),
    "date groups": lambda t: t.assign(id=pd.to_datetime(t.id, unit="D", utc=True)),
    "day of a date": lambda t: t.assign(day=pd.to_datetime(t.day, unit="D").dt.day_of_year - 1),
    "time elapsed": lambda t: t.assign(day=pd.to_timedelta(t.day, unit="D") / pd.Timedelta(days=1)),
    "header of two rows": lambda t: t.set_axis(pd.MultiIndex.from_product([t.columns, [""]]), axis=1),
    "unused rubbish": lambda t: t.assign(a=np.inf, b=None, c=[[1]] * len(t)),
}


@pytest.mark.parametrize("kind", STORAGE | COMPLETE_STORAGE)
def test_storage(table, kind):
    clean, data = lmm.fit(FORMULA, table), (STORAGE | COMPLETE_STORAGE)[kind](table)
    fit = lmm.fit(FORMULA, data)
    assert_same_fit(fit, clean)
    assert list(fit.coef.index) == ["Intercept", "day", "arm[T.b]", "arm[T.c]", "late"]
    assert_allclose(fit.ranef["id"], clean.ranef["id"], rtol=1e-6)
    assert_allclose(fit.predict(data), clean.fitted, rtol=1e-9)


@pytest.mark.parametrize("kind", STORAGE)
def test_storage_with_gaps(table, kind):
    gappy = pd.DataFrame({name: table[name].drop(3 * at) for at, name in enumerate(table)}, table.index)
    fit, clean = lmm.fit(FORMULA, STORAGE[kind](gappy)), lmm.fit(FORMULA, table.drop([0, 3, 6, 9, 12]))
    assert_same_fit(fit, clean)
    assert list(fit.fitted.index) == list(clean.fitted.index)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * 180),
        pd.Index([f"row {row}" for row in range(180)]),
        pd.MultiIndex.from_product([range(18), range(10)]),
    ],
    ids=["duplicated", "text", "two levels"],
)
def test_results_follow_a_shuffled_index(table, index):
    clean = lmm.fit(FORMULA, table)
    order = np.random.default_rng(0).permutation(180)
    data = table.set_axis(index).iloc[order]
    fit = lmm.fit(FORMULA, data)
    assert_same_fit(fit, clean)
    for result in (fit.fitted, fit.predict(data), data.y - fit.residuals):
        assert result.index.equals(data.index)
        assert_allclose(result, clean.fitted.to_numpy()[order], rtol=1e-9)


@pytest.mark.parametrize("blank", [None, "", " "])
def test_empty_rows(table, blank):
    data = table.reindex([-1, *range(90), -2, *range(90, 180), -3]).astype({"arm": object})
    data.loc[data.index < 0, "arm"] = blank
    fit = lmm.fit(FORMULA, data)
    assert_same_fit(fit, lmm.fit(FORMULA, table))
    assert list(fit.ranef["id"].index) == sorted(set(table.id))


def test_booleans_are_zero_and_one(table):
    formula = "late ~ y + (1 | day)"
    data = table.assign(late=table.y > 300)
    assert_same_fit(lmm.fit(formula, data), lmm.fit(formula, data.astype({"late": float})))
    assert_same_fit(lmm.fit(FORMULA, table), lmm.fit(FORMULA, table.astype({"late": float})))


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (["b", "B2", "a"] * 60, ["a", "b"]),
        ([10, 9, 100] * 60, ["10", "100"]),
        (pd.Categorical(["b", "c", "a"] * 60, ["c", "a", "b"]), ["a", "b"]),
    ],
    ids=["code point", "value", "declared"],
)
def test_order_of_levels(table, column, names):
    fit = lmm.fit("y ~ factor(f) + (1 | id)", table.assign(f=column))
    assert list(fit.coef.index[1:]) == [f"factor(f)[T.{name}]" for name in names]


def test_groups_in_a_declared_order_can_be_looked_up():
    formula, table = "strength ~ 1 + (1 | batch/cask)", lmm.datasets.load("Pastes")
    clean = lmm.fit(formula, table)
    fit = lmm.fit(formula, table.assign(batch=pd.Categorical(table.batch, list("JIHGFEDCBA"))))
    assert list(fit.ranef["batch:cask"].index[:2]) == [("J", "a"), ("J", "b")]
    for name, level in [("batch", "B"), ("batch:cask", ("B", "c"))]:
        assert_allclose(fit.ranef[name].loc[level], clean.ranef[name].loc[level], rtol=1e-6)
        assert_allclose(fit.ranef_cov[name].loc[level], clean.ranef_cov[name].loc[level], rtol=1e-6)


@pytest.mark.parametrize("separator", [":", "_", ".", "/", " ", ""])
@pytest.mark.parametrize("grouping", ["a:b", "interaction(a, b)"])
def test_interaction_groupings_keep_cells_apart(sleep, grouping, separator):
    # Joining the labels would give subjects 2k and 2k + 1 the same name.
    pair, odd = np.divmod(np.arange(180) // 10, 2)
    a = [f"p{k}{separator}x" if is_odd else f"p{k}" for k, is_odd in zip(pair, odd, strict=True)]
    data = sleep.assign(a=a, b=np.where(odd, "y", f"x{separator}y"))
    fit, clean = lmm.fit(f"Reaction ~ Days + (Days | {grouping})", data), lmm.fit(SLOPES, sleep)
    assert_same_fit(fit, clean)
    assert len(set(fit.ranef[grouping].index)) == 18
    assert_allclose(fit.predict(data), clean.fitted, rtol=1e-9)
