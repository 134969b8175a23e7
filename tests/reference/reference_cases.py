"""The cases of the JSON files in this folder: their tables, and their fits."""

import json
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest

import lmmcore as lmm

HERE = Path(__file__).parent
SHARED = HERE.parents[2] / "shared" / "reference"
OPTIONS = ("method", "weights", "offset", "residual")


def load_cases(*files):
    """The cases of some files, by their id."""
    return {case["id"]: case for file in files for case in json.loads((HERE / file).read_text("utf-8"))}


def load_table(case):
    """A case's data. The test is skipped if it is a large table that is not at hand."""
    path = Path(case["data"])
    if (HERE / path).exists():
        table = _read(HERE / path)
    elif path.stem in lmm.datasets.names():
        table = lmm.datasets.load(path.stem)
    elif (SHARED / path).exists():
        table = _read(SHARED / path)
    else:
        pytest.skip(f"{path.name} is not in the repository, and ../shared/reference does not have it")
    for name in case.get("categorical", ()):
        table[name] = pd.Categorical(table[name])
    return table


def _read(path):
    # Only an empty cell is missing: "NA" can be a label.
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def fit_case(case, **options):
    """A case's fit, and the classes of the warnings that it gave."""
    options = {name: case[name] for name in OPTIONS if name in case} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = lmm.fit(case["formula"], load_table(case), **options)
    return fit, {warning.category for warning in caught}


def with_r_names(values):
    """A Series of coefficients as R would name them, without back-quotes."""
    return values.rename(lambda name: re.sub(r"\[T\.|\]", "", name)).rename({"Intercept": "(Intercept)"})
