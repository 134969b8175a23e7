"""Scans beside pedigrees, precisions and several levels in a row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_cases import ANIMALS, CASES, case, fit_of

import lmmcore as lmm


@pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")
@pytest.mark.parametrize("kind", CASES)
def test_against_the_larger_model(kind):
    own, fit = case(kind), fit_of(kind)
    G = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.4, (ANIMALS, 2)))
    on = own.data.animal if "mm(" in own.formula else "animal"
    model = lmm.Model(
        f"{own.formula} + g", own.data.assign(g=G[1][own.data.animal].to_numpy()), known=own.known
    )
    held = model.design.solve(fit.solution.y, [root @ root.T for root in fit.solution.relative_roots])
    assert_allclose(fit.scan(G, on=on).iloc[1, :2].tolist(), [held.coef[-1], held.se[-1]], rtol=1e-7)
    wanted = model.fit().coef_table().loc["g", ["estimate", "se", "df"]]
    assert_allclose(fit.scan(G, on=on, refit=True).iloc[1, :3].tolist(), wanted, rtol=2e-4)
