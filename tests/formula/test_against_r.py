"""A formula means what it means in R and lme4. r_matrices.R writes the expected values."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmcore import FormulaWarning
from lmmcore._formula import bind

HERE = Path(__file__).parent
TABLE = pd.read_csv(HERE / "r_table.csv")
EXPECTED = json.loads((HERE / "r_matrices.json").read_text())


@pytest.mark.parametrize("right", EXPECTED["fixed"])
def test_fixed_columns_are_rs(right):
    X = bind(f"y ~ {right}", TABLE).X.to_array()
    assert_allclose(X, np.transpose(EXPECTED["fixed"][right]), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("right", EXPECTED["fixed"])
def test_a_few_new_rows_get_the_columns_they_had_in_the_fit(right):
    bound = bind(f"y ~ {right}", TABLE)
    fitted = pd.DataFrame(bound.X.to_array(), index=bound.rows.labels())
    for rows in (fitted.index[[9, 4, 17]], fitted.index[:1]):
        again = bound.spec.on(TABLE.loc[rows], random=False).X.to_array()
        assert_allclose(again, fitted.loc[rows], rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("right", [right for right, levels in EXPECTED["levels"].items() if levels])
def test_intervals_have_rs_labels(right):
    (predictor,) = bind(f"y ~ {right}", TABLE).spec.predictors.values()
    assert predictor.levels.tolist() == [level.replace(" ", "") for level in EXPECTED["levels"][right]]


@pytest.mark.parametrize("right", EXPECTED["random"])
def test_random_terms_are_lme4s(right):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FormulaWarning)
        bound = bind(f"y ~ x + {right}", TABLE)
    probes = []
    for term in bound.terms:
        Z = term.Z.to_array()
        same_group = term.grouping.codes[:, None] == term.grouping.codes
        probes.append([term.grouping.num_levels * Z.shape[1], *((Z @ Z.T * same_group) @ bound.y)])
    expected = EXPECTED["random"][right]
    assert bound.X.num_columns == expected["p"]
    assert_allclose(sorted(probes), sorted(expected["terms"]), rtol=1e-10, atol=1e-10)
