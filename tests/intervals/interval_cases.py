"""Reference figures and tables for the tests of intervals."""

import json
import warnings
from pathlib import Path

import pandas as pd

import lmmcore as lmm

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "reference"
AFTER_THE_FIT = json.loads((REFERENCE / "after_the_fit.json").read_text())["sleepstudy"]
FIGURES = json.loads((HERE / "interval_figures.json").read_text())


def load(name):
    if name in lmm.datasets.names():
        return lmm.datasets.load(name)
    return pd.read_csv(next(REFERENCE.glob(f"*/{name}.csv")))


def fit_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.LmmWarning)
        return lmm.fit(*arguments, **options)
