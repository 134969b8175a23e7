import pytest

import lmmcore as lmm


@pytest.fixture(scope="session")
def sleep_table():
    return lmm.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def sleep_fit(sleep_table):
    return lmm.fit("Reaction ~ Days + (Days | Subject)", sleep_table)
