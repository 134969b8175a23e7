"""`pedigree` and `Precision`: what they hold, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_cases import case, family_table, fit_of, pedigree_of, random_parents, tabular
from scipy import sparse

import lmmcore as lmm


def table_of(rows):
    table = pd.DataFrame([row.split() for row in rows.split(",")]).replace("-", None)
    return table.set_axis(["animal", "dam", "sire", "twin"][: table.shape[1]], axis=1)


def relationships(pedigree):
    return pd.DataFrame(np.linalg.inv(pedigree.precision.toarray()), pedigree.labels, pedigree.labels)


def as_text(table):
    return table.apply(lambda column: column.map(lambda label: f"cow {label:.0f}", na_action="ignore"))


def in_polars(table):
    return pytest.importorskip("polars").from_pandas(table.astype("Int64"))


SAVED_AS = {
    "floats": lambda table: table.astype(float),
    "Int64": lambda table: table.astype("Int64"),
    "several types": lambda table: table.astype({"animal": "int32", "dam": "Int16", "sire": "float32"}),
    "categories": lambda table: table.astype("category"),
    "text": as_text,
    "polars": in_polars,
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_a_deep_inbred_pedigree_against_the_tabular_method(saved_as):
    parents = random_parents(np.random.default_rng(0), 150)
    want = tabular(*parents)
    # The first has no row, and some have two.
    table = family_table(*parents).iloc[np.r_[1:150, 20:30]].sample(frac=1, random_state=0)
    found = pedigree_of(SAVED_AS[saved_as](table + 100))
    labels = [f"cow {100 + i}" if saved_as == "text" else 100 + i for i in range(150)]
    assert want.max() > 1.3
    assert_allclose(found.inbreeding.loc[labels], np.diag(want) - 1, atol=1e-14)
    assert_allclose(relationships(found).loc[labels, labels], want, atol=1e-10)


def test_inbreeding_of_sib_mating_and_selfing():
    mothers = np.maximum(np.arange(40) // 2 * 2 - 2, -1)
    found = lmm.core.inbreeding(mothers, np.where(mothers < 0, -1, mothers + 1))[0][::2]
    assert_allclose(found[2:], (1 + 2 * found[1:-1] + found[:-2]) / 4)
    assert_allclose(lmm.core.inbreeding([1, 2, 3, -1], [1, 2, 3, -1])[0], [0.875, 0.75, 0.5, 0])
    with pytest.raises(lmm.LmmError, match="its own ancestor"):
        lmm.core.inbreeding([1, 0], [-1, -1])
    with pytest.raises(lmm.LmmError, match="fathers must be 2 whole numbers from -1 to 1"):
        lmm.core.inbreeding([-1, 0], [-1, 2])


def test_twins_are_one_level():
    table = table_of("a m f T, b - - T, c m f -, x a g -, y h i -, z x w -, w b g -")
    found = pedigree_of(table, twins="twin")
    matrix, labels = lmm.kinship(table, person="animal", mother="dam", father="sire", twins="twin")
    want = pd.DataFrame(matrix.toarray(), labels, labels).drop(index="b", columns="b")
    assert "b" not in found.labels
    assert_allclose(relationships(found).loc[want.index, want.index], want, atol=1e-12)
    assert found.inbreeding[["b", "z"]].tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a 0 0, b 0 0", r"'0' is in both 'dam' and 'sire'.*replace\('0', None\)"),
        ("a nan nan, b nan nan", "If 'nan' stands for an unknown parent"),
        ("a m f, b f m", "'m', 'f' is in both 'dam' and 'sire'.*swapped"),
        ("a b f, b a f, c a f", "'a', 'b' would be their own ancestors"),
        ("a a f", "'a' would be their own ancestors"),
        ("a m f, a n f", "'a' has rows with different values of 'dam'"),
        ("a m f, - m f", "'animal' is missing in 1 of 2 rows"),
    ],
)
def test_refusals(rows, message):
    with pytest.raises(lmm.LmmError, match=message):
        pedigree_of(table_of(rows))


def test_labels_that_mislead():
    table = pd.DataFrame({"animal": [1, 2, 3], "dam": [0, 0, 1], "sire": [None, None, 2]})
    for each in (
        table,
        table.replace(0, -9),
        as_text(table).replace("cow 0", "."),
        as_text(table).replace("cow 0", "000"),
    ):
        with pytest.warns(lmm.DataWarning, match="code for unknown. Its 2 offspring"):
            pedigree_of(each)
    assert pedigree_of(pd.concat([table, pd.DataFrame({"animal": [0]})])).inbreeding[3] == 0.125
    with pytest.warns(lmm.DataWarning, match=r"only in spelling: \('1.0', '1'\)"):
        pedigree_of(table_of("1 - -, 2 1.0 -"))
    with pytest.warns(lmm.DataWarning, match="'sire' holds labels above 9,007,199,254,740,992 as float64"):
        pedigree_of(table.astype({"sire": float}) * 4096 + 2**60)
    with pytest.raises(lmm.LmmError, match="numbers in one column and text in another"):
        pedigree_of(table.assign(dam=[None, None, "1"]))


def test_columns_that_are_no_pedigree():
    table = table_of("a m f, b m f")
    with pytest.raises(lmm.LmmError, match="has no rows"):
        pedigree_of(table[:0])
    with pytest.raises(lmm.LmmError, match="make up two for each family"):
        lmm.pedigree(table, person="animal", mother="dam", father="dam")
    with pytest.raises(lmm.LmmError, match="name a column of missing values"):
        lmm.pedigree(table, person="animal", mother=None, father="sire")


@pytest.mark.parametrize("build", [lmm.pedigree, lmm.kinship])
def test_a_parent_0_is_suspect_only_with_many_offspring(build):
    names = {"person": "animal", "mother": "dam", "father": "sire"}
    table = pd.DataFrame({"animal": 100 + np.arange(20), "dam": np.arange(20) // 2, "sire": None})
    build(table, **names)
    with pytest.warns(lmm.DataWarning, match="code for unknown. Its 10 offspring"):
        build(table.assign(dam=table.dam.where(table.dam > 4, 0)), **names)


def test_twin_labels_that_mislead():
    table = table_of("a - - MZ, b - - MZ, c - - MZ, d - - MZ, e - - DZ, f - - DZ")
    for zygosity in (table.twin, table.twin == "MZ"):
        with pytest.raises(lmm.LmmError, match="'twin' holds zygosity, so the 4 people"):
            pedigree_of(table.assign(twin=zygosity), twins="twin")
    with pytest.warns(lmm.DataWarning, match="nobody counts as a twin"):
        pedigree_of(table_of("a m f b, b m f a"), twins="twin")
    assert len(pedigree_of(table.replace({"MZ": "clone 1", "DZ": "clone 2"}), twins="twin").labels) == 2


def test_labels_that_would_scramble_a_matrix_are_caught():
    own, labels = case("pedigree"), np.arange(70)
    table = pd.DataFrame(own.K)
    for known, message in [
        ((own.K, set(labels)), "set of labels, which has no order"),
        ((own.K, dict.fromkeys(labels, 0)), "values are not read"),
        ((table.iloc[::-1, ::-1], labels), "in another order"),
        ((labels, own.K), "Give the matrix first"),
        ((own.K, labels[:, None]), "one column of labels"),
        (table.reset_index(), "index_col=0"),
        (table.iloc[:60, :60], "to a pedigree as rows without parents"),
        ((own.K, labels.astype(str)), "match in type"),
    ]:
        with pytest.raises((lmm.LmmError, lmm.DataWarning), match=message):
            lmm.Model(own.formula, own.data, known={"animal": known})
    relabelled = lmm.fit(own.formula, own.data, known={"animal": (table.add_prefix("V"), labels)})
    assert relabelled.criterion == pytest.approx(fit_of("pedigree").criterion, abs=1e-6)


def test_a_line_without_variation_is_refused():
    mothers = np.maximum(np.arange(300) // 2 * 2 - 2, -1)
    with pytest.raises(lmm.LmmError, match="so inbred"):
        pedigree_of(family_table(mothers, np.where(mothers < 0, -1, mothers + 1)))


@pytest.mark.parametrize(
    ("Q", "labels", "message"),
    [
        ([[2, 1], [0, 2]], "ab", "needs a label for each row"),
        ([[2, 1], [0, 2]], ["a", "b"], "not symmetric"),
        ([[1, 2], [2, 1]], ["a", "b"], "not positive definite"),
        ([[1, -1], [-1, 1]], ["a", "b"], "not positive definite"),
        ([[1, np.nan], [np.nan, 1]], ["a", "b"], "missing or infinite"),
        (sparse.eye(2), ["a", "a"], "repeats the labels 'a'"),
        (sparse.eye(2), ["a", None], "label of the precision is missing"),
        (sparse.eye(2), ["a"], "shape .2, 2. for 1 label"),
        (pd.DataFrame(np.eye(2), ["b", "a"], ["b", "a"]), ["a", "b"], "taken by position"),
    ],
)
def test_a_precision_is_checked(Q, labels, message):
    with pytest.raises(lmm.LmmError, match=message):
        lmm.Precision(Q, labels)


def test_a_precision_needs_every_level():
    with pytest.raises(lmm.LmmError, match="lacks 5 levels of the data: 60, 61"):
        lmm.fit(
            "y ~ (1 | animal)", case("pedigree").data, known={"animal": lmm.Precision(np.eye(60), range(60))}
        )


def test_they_pickle_and_keep_their_own_copies():
    own = case("pedigree")
    pedigree = own.known["animal"]
    Q, labels = pedigree.precision, np.array(pedigree.labels)
    precision = lmm.Precision(Q, labels)
    Q.data[:], labels[:] = 0, 0
    for known in (pedigree, precision):
        fit = lmm.fit(own.formula, own.data, known={"animal": pickle.loads(pickle.dumps(known))})
        assert fit.criterion == pytest.approx(fit_of("pedigree").criterion, abs=1e-8)


def test_relatives_are_found_by_any_kind_of_label():
    own, plain = case("pedigree"), fit_of("pedigree")
    want = plain.predict({"animal": [0, 69], "x": 0}, random="animal")
    cells = pd.MultiIndex.from_product([range(7), list("abcdefghij")], names=["a", "b"])
    for name, labels in {"a:b": cells, "day": pd.date_range("2020-01-01", periods=70, name="day")}.items():
        table, known = labels.to_frame(index=False), {name: lmm.Precision(np.linalg.inv(own.K), labels)}
        fit = lmm.fit(f"y ~ x + (1 | {name}) + (1 | herd)", own.data.join(table, on="animal"), known=known)
        assert fit.blup(name).index.equals(labels)
        assert_allclose(fit.predict(table.iloc[[0, 69]].assign(x=0), random=[name]), want, atol=1e-5)


@pytest.mark.parametrize(
    ("animal", "options", "message"),
    [
        (700, {}, "not in the fitted data nor in known=, in row 0: 700"),
        ("0", {"new_groups": "population"}, "labels of another type than in known="),
        (700, {"new_groups": "population", "interval": "prediction"}, "with labels that known= has"),
        (0, {"random": ["anmal"]}, "Did you mean 'animal'"),
    ],
)
def test_predictions_that_are_refused(animal, options, message):
    with pytest.raises(lmm.LmmError, match=message):
        fit_of("pedigree").predict({"animal": [animal], "x": 0, "herd": 0}, **options)


def test_heritability_asks_for_a_grouping_without_known():
    with pytest.raises(lmm.LmmError, match=r"as in heritability\('herd'\)"):
        lmm.fit("y ~ x + (1 | herd)", case("pedigree").data).heritability()
