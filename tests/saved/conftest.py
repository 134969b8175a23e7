import pytest
from saved_cases import fit_case, study


@pytest.fixture(scope="module")
def d():
    return study()


@pytest.fixture(scope="module")
def nested(d):
    return fit_case("nested", d)
