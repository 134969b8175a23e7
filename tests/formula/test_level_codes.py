import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from lmmcore._formula import bind
from lmmcore._formula.tables import arrays
from lmmcore._formula.tables.libraries import read_vector
from lmmcore._formula.tables.vectors import to_factor
from lmmcore.core import Grouping

ROWS = arrays.MANY_ROWS + 1000
PATTERNS = [
    "{}",
    "s{:05d}",
    "subject-{:06d}",
    "subject-é{}",
    "{:0>24}",
    "a-rather-long-label-of-a-subject-{}",
]


def many_labels(pattern):
    pool = np.array([pattern.format(i) for i in range(30_000)], dtype=object)
    return pool[np.random.default_rng(0).integers(0, len(pool), ROWS)]


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()], ids=str)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_many_strings_are_coded_in_order_of_appearance(pattern, kind):
    labels = many_labels(pattern)
    codes, levels = arrays.code_strings(pa.array(labels, kind)[7:])
    expected_codes, expected_levels = pd.factorize(labels[7:])
    assert_array_equal(codes, expected_codes)
    assert levels.to_pylist() == list(expected_levels)


@pytest.mark.parametrize("pattern", ["{}", "a-rather-long-label-of-a-subject-{}"])
def test_threads_code_strings_in_order_of_appearance_too(pattern):
    """Long enough for the threads to look labels up, with new ones until the end."""
    rng = np.random.default_rng(0)
    numbers = np.where(rng.random(450_000) < 0.02, np.arange(450_000), rng.integers(0, 5_000, 450_000))
    expected, distinct = pd.factorize(numbers)
    labels = pa.array([pattern.format(number) for number in distinct])
    codes, levels = arrays.code_strings(labels.take(expected), threads=3)
    assert_array_equal(codes, expected)
    assert levels.equals(labels)


@pytest.mark.parametrize("blank", ["", " ", "\t ", "\xa0", "\u3000"])
def test_a_blank_among_many_labels_is_missing(blank):
    factor = read_vector(pa.array([*(f"s{i}" for i in range(2_000)), blank]), "g")
    assert_array_equal(factor.codes, [*range(2_000), -1])


def test_long_labels_with_one_key_stay_apart():
    """The key of 16 bytes is a mix of the first eight plus the second, so the second can make up for it."""

    def mix(value):
        value = (value ^ value >> 32) * 0x9E3779B97F4A7C15 % 2**64
        return value ^ value >> 29

    words = np.array([[first, -mix(first) % 2**64] for first in (1, 2, 3, 2, 1)], np.uint64)
    grouping, first_rows = Grouping.from_text(np.arange(0, 81, 16), words.ravel().view(np.uint8))
    assert (grouping.codes.tolist(), first_rows.tolist()) == ([0, 1, 2, 1, 0], [0, 1, 2])


@pytest.mark.parametrize("pattern", PATTERNS)
def test_many_objects_are_coded_in_order_of_appearance(pattern):
    labels = many_labels(pattern)[::-1]
    factor, (codes, levels) = read_vector(labels, "g"), pd.factorize(labels)
    assert_array_equal(factor.codes, codes)
    assert factor.levels.tolist() == list(levels)


@pytest.mark.parametrize("other", [None, b"a", 1, "\ud800", np.str_("a")], ids=ascii)
def test_only_plain_strings_are_coded_by_their_bytes(other):
    assert Grouping.from_strings(np.array(["a", "b", other], object)) is None


def test_many_objects_with_gaps():
    labels = many_labels("s{}")
    labels[[3, 4, 5]] = None, np.nan, " "
    factor = read_vector(labels, "g")
    assert_array_equal(np.flatnonzero(factor.codes < 0), [3, 4, 5])
    assert_array_equal(factor.levels[factor.codes[6:]], labels[6:])


@pytest.mark.parametrize(
    "column",
    [
        np.array([2**62, 2**62 + 1, 2**62]),
        np.array([2**63 + 1, 2**63 + 2, 2**63 + 1], np.uint64),
        pd.array([2**62, 2**62 + 1, 2**62, None], "Int64"),
        pa.array([2**62, 2**62 + 1, 2**62, None]),
        [2**62, 2**62 + 1, 2**62, None],
        [10**30, 10**30 + 1, 10**30],
        [0.1, 0.1 + 1e-16, 0.1],
        ["a\0b", "a\0c", "a\0b"],
    ],
)
def test_close_labels_stay_apart(column):
    assert to_factor(read_vector(column, "g")).codes[:3].tolist() == [0, 1, 0]


@pytest.mark.parametrize("grouping", ["a:b", "interaction(a, b)"])
@pytest.mark.parametrize(
    ("a", "b"), [(["x:y", "x"], ["z", "y:z"]), (["x.y", "x"], ["z", "y.z"]), ([1, 11], [11, 1])]
)
def test_interaction_cells_never_merge(a, b, grouping):
    bound = bind(f"y ~ (1 | {grouping})", {"y": [1.0, 2, 3, 4], "a": a * 2, "b": b * 2})
    assert bound.terms[0].grouping.num_levels == 2


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (["b", "é", "Z", "a"], ["Z", "a", "b", "é"]),
        ([10, -1, 2, 2], [-1, 2, 10]),
        ([10.0, 2.0, 2.0, np.nan], [2, 10]),
        (pd.Categorical(list("abba"), categories=list("bca")), ["b", "a"]),
    ],
)
def test_order_of_levels(column, levels):
    spec = bind("y ~ 0 + factor(f) + (1 | f)", {"y": [1.0, 2, 3, 4], "f": column}).spec
    assert list(spec.fixed.names) == [f"factor(f)[{level}]" for level in levels]
    assert spec.groups["f"].levels.index().tolist() == levels


def test_terms_share_their_grouping_and_columns():
    rng = np.random.default_rng(0)
    table = {"y": rng.random(12), "x": rng.random(12), "z": rng.random(12), "g": np.arange(12) % 3}
    bound = bind("y ~ x * z + (x + z:x || g)", table)
    _, slope, product = bound.terms
    assert slope.grouping is product.grouping
    assert slope.Z.dense[0] is bound.X.dense[1]
    assert product.Z.dense[0] is bound.X.dense[3]
    assert not np.shares_memory(slope.Z.dense[0], table["x"])
