"""The simulated unbalanced table, and R's figures for it."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lmmcore as lmm

HERE = Path(__file__).parent
FROM_R = json.loads((HERE / "inference_figures.json").read_text())
PUBLISHED = json.loads((HERE / "published_figures.json").read_text())


def table(name="all"):
    """The table "gap" lacks the cell (a1, b2), and "gaps" also (a3, b2)."""
    data = pd.read_csv(HERE / "unbalanced.csv")
    lacking = {"all": [], "gap": ["a1"], "gaps": ["a1", "a3"]}[name]
    return data[~data.a.isin(lacking) | (data.b != "b2")] if lacking else data


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmm.LmmWarning)
        return lmm.fit(*arguments, **options)


def figures(rows):
    return np.array(rows, dtype=float)


def label(case):
    return case["formula"]
