"""The Q-Q plot of p-values."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import lmmcore as lmm


def test_the_points_and_the_band():
    ax = lmm.plot.p_values(pd.DataFrame({"p": [0.5, np.nan, 0.01, 0.9]}), ax=Figure().add_subplot())
    expected, observed = ax.lines[0].get_data()
    assert_allclose(10**-observed, [0.01, 0.5, 0.9])
    assert_allclose(10**-expected, [1 - 0.5 ** (1 / 3), 0.5, 0.5 ** (1 / 3)])
    assert_allclose(10 ** -ax.collections[0].get_paths()[0].vertices[:, 1].max(), 1 - 0.975 ** (1 / 3))
    assert "factor 1.000" in ax.get_title()
    assert "1 test." in ax.get_title().replace("\n", " ")


def test_many_are_thinned_but_for_the_smallest():
    p = special.chdtrc(1, 1.2 * special.chdtri(1, (np.arange(5001) + 0.5) / 5001))
    p[0] = 0
    ax = lmm.plot.p_values(p[::-1], ax=Figure().add_subplot())
    observed = ax.lines[0].get_ydata()
    assert len(observed) <= 2000
    assert np.isfinite(observed).all()
    assert_allclose(10 ** -observed[1:1000], p[1:1000])
    assert "factor 1.200" in ax.get_title()


@pytest.mark.parametrize("p", [[], [np.nan], [0.2, 1.5], [[0.2]], ["a"], pd.DataFrame({"q": [0.2]})])
def test_refusals(p):
    with pytest.raises(lmm.LmmError):
        lmm.plot.p_values(p)
