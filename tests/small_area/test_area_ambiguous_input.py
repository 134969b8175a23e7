"""Input that could be read in two ways, or would have no effect."""

import pandas as pd
import pytest

import lmmcore as lmm

DATA = lmm.datasets.load("sleepstudy")


def test_a_frame_beside_a_matrix():
    fit = lmm.fit("Reaction ~ Days + (Days | Subject)", DATA)
    frame = pd.DataFrame({"Intercept": 1.0, "Days": [9.0, 0.0]}, index=[309, 308])
    with pytest.raises(lmm.LmmError, match="Give both as DataFrames"):
        lmm.small_area.eblup(fit, l=frame, h=frame.to_numpy())


def test_one_value_for_a_contrast():
    areas = lmm.small_area.eblup(lmm.fit("Reaction ~ Days + (1 | Subject)", DATA))
    for call in (areas.test, areas.project):
        with pytest.raises(lmm.LmmError, match="cancels from a contrast"):
            call({308: 1, 309: -1}, 100)


def test_tukey_refuses_what_the_conditional_test_does():
    fit = lmm.fit("Reaction ~ Days + c + (1 | Subject)", DATA.assign(c=DATA["Subject"] - 330))
    with pytest.raises(lmm.LmmError, match="estima"):
        lmm.small_area.eblup(fit, l={}, h=[1]).tukey([308, 309])


def test_a_penalty_with_nothing_to_act_on():
    with pytest.raises(lmm.LmmError, match="spares the intercept"):
        lmm.lasso(lmm.fit("Reaction ~ 1 + (1 | Subject)", DATA), 5)
