"""Saved fits, damaged at random. Reading one, and each question to it, gives a result or an LmmError."""

import copy
import io
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import saved_cases
from fuzzing import campaign
from saved_files import edited, members_of, npy, places_in, with_shape, zipped

import lmmcore as lmm

FOLDER = Path(saved_cases.__file__).parent / "format_1"
FILES = sorted(FOLDER.glob("*.lmm"))
VALUES = [
    None,
    True,
    False,
    -1,
    0,
    1,
    2,
    3,
    61,
    2**31,
    10**30,
    0.0,
    -2.5,
    1e300,
    "",
    "us",
    "x",
    "`",
    [],
    [0],
    {},
]
VALUES += [{"float": "nan"}, {"float": "inf"}, {"npy": "fit.json"}, {"npy": "estimates/coef.npy"}]
members_in = cache(members_of)


@cache
def questions(has_typed_labels):
    d = pd.read_csv(FOLDER / "study.csv", index_col=0)
    return saved_cases.questions(saved_cases.typed_labels(d)[1] if has_typed_labels else d)


def broken_bytes(rng, content):
    # Headers are a small part of a file, and the part that no checksum covers.
    header = content.find(b"PK", rng.randrange(len(content)))
    at = (
        rng.randrange(len(content))
        if rng.random() < 0.3
        else min(max(header, 0) + rng.randrange(46), len(content) - 1)
    )
    size = rng.choice([1, 1, 2, 4, 100])
    middle = rng.choice([rng.randbytes(size), bytes(size), b"\xff" * size, b""])
    return (
        content[:at]
        if rng.random() < 0.1
        else content[:at] + middle + content[at + size * (rng.random() < 0.9) :]
    )


def broken_document(rng, members, notes):
    def change(document):
        # One of each field, so that long lists do not crowd out the rest.
        places = list(places_in(document))
        rng.shuffle(places)
        by_field = {
            (len(path), *(key for key in path if isinstance(key, str))): (*own, path) for *own, path in places
        }
        (holder, key, path), (other, other_key, _) = rng.sample(list(by_field.values()), 2)
        old, way = holder[key], rng.random()
        if way < 0.1:
            del holder[key]
        elif way < 0.2:
            holder[key] = copy.deepcopy(other[other_key])
        elif way < 0.7 and isinstance(old, int | float):
            holder[key] = not old if isinstance(old, bool) else old + rng.choice([-1, 1])
        elif way < 0.7 and isinstance(old, str | list) and old:
            at = rng.randrange(len(old))
            holder[key] = old[:at] + old[at : at + 1] * rng.choice([0, 2]) + old[at + 1 :]
        else:
            holder[key] = rng.choice(VALUES)
        notes.extend([path, holder[key] if way >= 0.1 else "removed"])

    return edited(members, change)


def broken_array(rng, members, notes):
    name = rng.choice([name for name in members if name.endswith(".npy")])
    array, way = np.load(io.BytesIO(members[name])), rng.randrange(6)
    notes += [name, way]
    if way == 0:
        return {
            **members,
            name: with_shape(members[name], [rng.choice([0, 1, 10**9, 10**18]) for _ in array.shape]),
        }
    if way == 1:
        array = rng.choice(
            [array[1:], array[..., 1:], array[None], np.concatenate([array, array]), array.T.copy()]
        )
    elif way == 2:
        array = rng.choice(
            [-array, 0 * array, array[::-1], array.astype(rng.choice(["f8", "i8", ">f8", "?"]))]
        )
    elif array.size:
        odd = [np.nan, np.inf, 1e300, 1e-300] if array.dtype.kind == "f" else [2**31, 2**62]
        array.flat[rng.randrange(array.size)] = rng.choice([0, -1, 1, 7, *odd])
    return {**members, name: npy(array)}


def test_damaged_bytes_are_refused_or_change_nothing(tmp_path):
    def damaged_bytes(rng, notes):
        notes.append(source := rng.choice(FILES))
        (path := tmp_path / "fit.lmm").write_bytes(broken_bytes(rng, source.read_bytes()))
        lmm.load(path)
        assert members_of(path) == members_in(source)

    results, refusals = campaign(damaged_bytes, 100)
    assert results > 0.05 and refusals > 0.4


@pytest.mark.parametrize("damage", [broken_document, broken_array])
def test_wrong_contents_with_valid_checksums(damage, tmp_path):
    def wrong_contents(rng, notes):
        notes.append((source := rng.choice(FILES)).name)
        with np.errstate(all="ignore"):
            (path := tmp_path / "fit.lmm").write_bytes(zipped(damage(rng, members_in(source), notes)))
        fit, asked = lmm.load(path), questions(source.stem == "labels")
        warnings.simplefilter("ignore", RuntimeWarning)  # Numbers that no fit has may overflow.
        for name in rng.sample(sorted(asked), 3):
            notes.append(name)
            saved_cases.ask(asked[name], fit)

    results, refusals = campaign(wrong_contents, 100)
    assert results > 0.1 and refusals > 0.3
