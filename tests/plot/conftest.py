import matplotlib
import pytest
from matplotlib import pyplot

import lmmcore as lmm

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def sleep():
    return lmm.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def slopes():
    return lmm.fit("Reaction ~ Days + (Days | Subject)", lmm.datasets.load("sleepstudy"))


@pytest.fixture(scope="session")
def oats():
    return lmm.fit("yield ~ factor(nitro) * Variety + (1 | Block/Variety)", lmm.datasets.load("Oats"))
