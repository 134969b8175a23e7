"""The short way of binding gives what the general one does."""

import pandas as pd
import pytest

import lmmcore as lmm
from lmmcore._formula.plain import bind_plain
from lmmcore._formula.terms import parse_formula
from lmmcore._results import series as _series

DATA = lmm.datasets.load("sleepstudy").assign(
    **{"odd name": lambda d: d.index % 7 - 3.5, "g": lambda d: -(d.index % 9)}
)


@pytest.mark.filterwarnings("ignore::lmmcore.SingularFitWarning")
@pytest.mark.parametrize(
    "table", [DATA, DATA.sample(frac=1, random_state=0), {name: DATA[name].to_numpy() for name in DATA}]
)
@pytest.mark.parametrize(
    "right",
    [
        "Days + (Days | Subject)",
        "0 + `odd name` + g + (1 | Subject) + (1 | g) + (0 + Days | Subject)",
        "Days + cs(Days | Subject)",
        "1",
    ],
)
def test_the_same_fit(right, table):
    formula = f"Reaction ~ {right}"
    assert bind_plain(parse_formula(formula), table, None) is not None
    short, general = lmm.fit(formula, table), lmm.fit(formula, table, known={})
    assert str(short) == str(general)
    pd.testing.assert_series_equal(short.fitted, general.fitted)
    pd.testing.assert_series_equal(short.predict(DATA[:9]), general.predict(DATA[:9]))
    pd.testing.assert_frame_equal(short.marginal_means([]).table(), general.marginal_means([]).table())
    assert list(short.ranef) == list(general.ranef)
    for name, modes in short.ranef.items():
        pd.testing.assert_frame_equal(modes, general.ranef[name])


def test_a_series_is_an_ordinary_one():
    coef = lmm.fit("Reaction ~ Days", DATA).coef
    pd.testing.assert_series_equal(coef, _series._checked(coef.to_numpy(), coef.index))
    coef["Days"] = 1.0
    coef["new"] = 2.0
    assert coef.rename("b").to_frame()["b"].tolist()[1:] == [1, 2]
