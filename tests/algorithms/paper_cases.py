"""The papers' examples. paper_figures.json has their printed figures, and dense evaluations of their
formulas with the corrections of docs/papers.md."""

import json
import warnings
from pathlib import Path

import numpy as np

import lmmcore as lmm
from reference.reference_cases import load_table

FIGURES = json.loads((Path(__file__).parent / "paper_figures.json").read_text("utf-8"))
SCORING = ("fs", "ffs", "sfs", "fsfs", "csfs")
GRAPEVINE = "yield_kg ~ location * origin + (1 | location:clone) + (1 | clone)"
SAT = "math ~ year + (1 | studid) + (1 | tchrid)"


def table(name):
    data = load_table({"data": f"data/{name}.csv"})
    return data.assign(patient=1.0 * (data.group == "patient")) if name == "Blackmore" else data


def singular_example():
    rows = np.arange(120)
    return {"y": np.array(FIGURES["singular"]["y"]), "x": rows % 6, "g": rows // 6}


def fit_quietly(formula, data, **options):
    """The fit, and its warnings' text by class."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = lmm.fit(formula, data, **options)
    return fit, {warning.category: str(warning.message) for warning in caught}


def variances(fit):
    return np.concatenate([np.diag(cov) for cov in fit.cov_re.values()])
