"""Columns and names are those of formulaic's own model matrix."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmcore._formula import bind


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    n = 400
    columns = {name: rng.uniform(1, 3, n) for name in ("y", "x", "z", "dose mg")}
    columns["f"] = rng.choice(["b", "B2", "a"], n)
    columns["g"] = pd.Categorical(rng.choice(["lo", "hi"], n), categories=["lo", "hi"])
    columns["h"] = rng.choice(list("pqr"), n)
    columns["wide"] = rng.choice([f"w{i}" for i in range(20)], n)
    columns["k"] = rng.choice([2, 10, 5], n)
    columns["ok"] = rng.random(n) < 0.5
    return pd.DataFrame(columns)


def assert_same(right, table):
    bound = bind(f"y ~ {right}", table)
    expected = formulaic.model_matrix(right, table)
    assert list(bound.spec.fixed.names) == list(expected.columns), right
    assert_allclose(bound.X.to_array(), expected.to_numpy(float), rtol=1e-12, atol=1e-13, err_msg=right)
    slices = expected.model_spec.term_slices.values()
    assert [term.columns for term in bound.spec.fixed.terms] == [range(s.start, s.stop) for s in slices]


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x * z * f",
        "f * g * h",
        "0 + f:g:h",
        "(f + g + x)**2",
        "f/g/h",
        "`dose mg` * f",
        "ok * x",
        "I(x**2) + np.log(z+1) + log(`dose mg`)",
        "center(x) * scale(z)",
        "poly(x,2) * f + poly(z, 2, raw=True)",
        "bs(x, df=5)",
        "C(k) * x",
        "C(f, contr.sum) * C(h, contr.helmert)",
        "C(k, contr.poly) + C(f, contr.diff) + C(h, contr.SAS)",
        'C(f, contr.treatment("b")) + C(k, Treatment(5))',
        "C(k, levels=[10, 2, 5])",
        "wide",
        "0 + wide",
        "wide * x",
        "f * wide",
        "wide:g:x",
        "poly(x, 2) * wide",
        "wide * poly(x, 2) * g",
        "C(f, contr.sum) * wide",
        "C(wide, contr.sum)",
        "C(wide, Treatment('w7')) * z",
    ],
)
def test_same_matrix(right, table):
    assert_same(right, table)


@pytest.mark.parametrize("size", [2, 3, 7, 25])
@pytest.mark.parametrize("kind", ["sum", "helmert", "diff", "poly"])
def test_same_contrasts(kind, size, table):
    assert_same(f"C(k, contr.{kind})", table.assign(k=np.arange(len(table)) % size))


@pytest.mark.parametrize("degree", [1, 4, 12])
def test_same_polynomials_on_new_rows(degree, table):
    right, new = (
        f"poly(x, {degree}) + poly(z, {degree}, raw=True)",
        table[:20].assign(x=np.linspace(0, 4, 20)),
    )
    expected = formulaic.model_matrix(right, table).model_spec.get_model_matrix(new)
    found = bind(f"y ~ {right}", table).spec.on(new, random=False).X
    assert_allclose(found.to_array(), expected.to_numpy(float), rtol=1e-12)


def test_same_matrix_for_random_sets_of_terms(table):
    rng = np.random.default_rng(1)
    terms = [subset for size in (1, 2, 3, 4) for subset in itertools.combinations("xzfgh", size)]
    for _ in range(80):
        chosen = rng.choice(len(terms), rng.integers(1, 5), replace=False)
        parts = [":".join(rng.permutation(terms[position])) for position in chosen]
        assert_same(" + ".join([rng.choice(["0", "1"]), *parts]), table)


@pytest.mark.parametrize("right", ["wide", "wide * x", "f * wide", "poly(x, 2):wide", "C(f, Sum) * wide"])
def test_wide_factor_terms_are_not_dense(right, table):
    X = bind(f"y ~ {right}", table).X
    assert X.num_columns >= 20
    assert len(X.dense) <= 3
    assert all(part.codes.dtype == np.int32 for part in X.sparse)
