"""Files of every format that was ever written still open, and give the answers that their fits gave.

Never change or remove one, nor its answers. A failure here means that users' files would be misread.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from saved_cases import as_plain, ask, questions, tolerance, typed_labels
from saved_files import members_of, places_in

import lmmcore as lmm
from lmmcore._saved.archive import FORMAT

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("format_*/*.lmm"))


def assert_holds(found, expected, rtol):
    """A later version may answer with more columns."""
    if isinstance(expected, dict):
        for name, own in expected.items():
            assert_holds(found[name], own, rtol)
    elif np.asarray(expected).dtype.kind == "f":
        assert np.shape(found) == np.shape(expected) and np.allclose(found, expected, rtol, 1e-10, True)
    else:
        assert found == expected


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_fixture_gives_its_answers(path):
    d = pd.read_csv(path.parent / "study.csv", index_col=0)
    asked, fit = questions(typed_labels(d)[1] if path.stem == "labels" else d), lmm.load(path)
    assert " ".join(fit.formula.split()) in fit.summary()
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        try:
            assert_holds(as_plain(ask(asked[name], fit)), expected, max(tolerance(name, fit), 1e-6))
        except (AssertionError, TypeError) as error:
            raise AssertionError(f"The answer to {name!r} has changed: {ask(asked[name], fit)}") from error


def test_every_format_has_fixtures():
    found = {(path.parent.name, json.loads(members_of(path)["fit.json"])["format"]) for path in FILES}
    assert found == {(f"format_{number}", number) for number in range(1, FORMAT + 1)}


def test_the_manual_names_every_field():
    manual = (HERE.parents[1] / "docs" / "file-format.md").read_text("utf-8")
    documents = [json.loads(members_of(path)["fit.json"]) for path in HERE.glob(f"format_{FORMAT}/*.lmm")]
    fields = {
        key.rstrip("_0123456789") for own in documents for _, key, _ in places_in(own) if isinstance(key, str)
    }
    assert len(fields) > 100
    assert sorted(name for name in fields if f"`{name}" not in manual) == []
