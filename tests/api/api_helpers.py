"""What the tests of the formula interface share."""

from contextlib import contextmanager

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm

SLOPES = "Reaction ~ Days + (Days | Subject)"
INTERCEPTS = "Reaction ~ Days + (1 | Subject)"


def assert_same_fit(fit, clean):
    """The same estimates, whatever their labels."""
    assert fit.nobs == clean.nobs
    assert fit.criterion == pytest.approx(clean.criterion, rel=0, abs=1e-8)
    assert fit.sigma == pytest.approx(clean.sigma, rel=1e-6)
    assert_allclose(fit.coef, clean.coef, rtol=1e-6)
    assert_allclose(fit.se, clean.se, rtol=1e-6)
    for cov, expected in zip(fit.cov_re.values(), clean.cov_re.values(), strict=True):
        assert_allclose(cov, expected, rtol=1e-6)


@contextmanager
def refused(*phrases, data=None):
    """The block raises an LmmError that holds each phrase, and leaves `data` as it was."""
    before = None if data is None else data.copy(deep=True)
    with pytest.raises(lmm.LmmError) as refusal:
        yield
    for phrase in phrases:
        assert phrase in str(refusal.value)
    if data is not None:
        pd.testing.assert_frame_equal(data, before, check_exact=True)


def with_entry(table, column, row, value):
    """A copy in which one cell is replaced. Text makes the whole column text, as reading a file does."""
    values = table[column].astype(str if isinstance(value, str) else float)
    return table.assign(**{column: [value if at == row else own for at, own in enumerate(values)]})
