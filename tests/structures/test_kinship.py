import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm

NAMES = {"person": "id", "mother": "mum", "father": "dad"}


def related(rows, **options):
    data = pd.DataFrame([row.split() for row in rows.split(",")]).replace("-", None)
    data.columns = ["id", "mum", "dad", "twin"][: data.shape[1]]
    matrix, labels = lmm.kinship(data, **NAMES, **options)
    return pd.DataFrame(matrix.toarray(), index=labels, columns=labels)


def test_a_deep_inbred_pedigree_against_the_tabular_method():
    rng, size = np.random.default_rng(0), 60
    parents = [[rng.choice([-1, *range(sex, i, 2)]) for sex in (0, 1)] for i in range(size)]
    want = np.zeros((size + 1, size + 1))
    for i, (mother, father) in enumerate(parents):
        want[i, :i] = want[:i, i] = (want[mother, :i] + want[father, :i]) / 2
        want[i, i] = 1 + want[mother, father] / 2
    data = pd.DataFrame(parents, columns=["mum", "dad"]).replace(-1, np.nan).assign(id=range(size))
    matrix, labels = lmm.kinship(data.sample(frac=1, random_state=0), **NAMES)
    assert want.max() > 1.1
    assert_allclose(matrix.toarray(), want[np.ix_(labels, labels)], atol=1e-12)


def test_twins_their_children_and_unknown_parents():
    K = related("a m f T, b m f T, c m f -, x a g -, y b h -, p - - -, q - - -, a m f T", twins="twin")
    assert list(K.index) == list("abcxypq")
    assert K.loc["a"].tolist() == [1, 1, 0.5, 0.5, 0.5, 0, 0]
    assert (K.loc["x", "y"], K.loc["p", "q"]) == (0.25, 0)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("a 0 0, b 0 0", {}, "'0' is in both 'mum' and 'dad'"),
        ("a b f, b a f", {}, "would be their own ancestors"),
        ("a m f, a n f", {}, "'a' has rows with different values of 'mum'"),
        ("a m f T, b m g T", {"twins": "twin"}, "identical twin with another 'dad'"),
        ("a m f, - m f", {}, "'id' is missing in 1 of 2 rows"),
        ("a m f", {"twins": "mz"}, "no column 'mz'"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(lmm.LmmError, match=message):
        related(rows, **options)


def test_a_pedigree_large_enough_for_the_check_of_memory():
    rng, each = np.random.default_rng(0), 240
    ids = np.arange(10 * each)
    before = (ids // each - 1) * each
    parents = {
        name: before + sex + 2 * rng.integers(0, 20, len(ids)) for sex, name in enumerate(["mum", "dad"])
    }
    data = (
        pd.DataFrame(parents).where(np.c_[before, before] >= 0).assign(id=ids).sample(frac=1, random_state=0)
    )
    (matrix, labels), pedigree = lmm.kinship(data, **NAMES), lmm.pedigree(data, **NAMES)
    order = pedigree.labels.get_indexer(labels)
    assert_allclose(pedigree.precision[order][:, order] @ matrix.toarray(), np.eye(len(ids)), atol=1e-10)
