import pytest

import lmmcore as lmm


@pytest.fixture
def sleep():
    """The sleep study, as a table that the test may edit."""
    return lmm.datasets.load("sleepstudy")
