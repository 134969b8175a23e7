"""A table, the models to fit to it in parts, and what it means to agree with the fit in memory."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcore as lmm
from lmmcore._large.cluster import Held

SLOPES = "y ~ time * arm + dose + (1 + time | subject)"


def visits(subjects=120, seed=0):
    """1 to 12 visits a subject, sorted by subject, so that later clinics first appear in later chunks."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rng.integers(1, 13, subjects))
    n = len(subject)
    clinic, rater = subject * 15 // subjects, rng.integers(0, 9, n)
    time, dose = rng.uniform(0, 10, n), rng.normal(size=n)
    effects = rng.normal(size=(subjects, 3))[subject] @ [[2, 0.1, 0], [0, 0.4, 0], [0, 0, 0.8]]
    y = 10 + (0.5 + effects[:, 1]) * time + effects[:, 0] + effects[:, 2] * dose + rng.normal(size=n)
    y += 2 * rng.normal(size=15)[clinic] + rng.normal(size=9)[rater]
    return pd.DataFrame(
        {
            "y": y,
            "time": time,
            "dose": dose,
            "subject": subject,
            "rater": rater,
            "name": [f"s{each * 7 % subjects}" for each in subject],
            "clinic": [f"c{14 - each}" for each in clinic],
            "arm": np.array(["placebo", "low", "high"])[subject * 3 // subjects],
            "stage": pd.Categorical.from_codes(rng.integers(0, 3, n), ["mild", "bad", "worst", "unused"]),
            "w": rng.uniform(0.2, 5, n) * (rng.random(n) > 0.02),
            "gappy": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
        }
    )


# With one grouping, which Dask keeps on the workers.
ONE_GROUPING = [
    (SLOPES, {}),
    ("y ~ gappy + offset(dose) + (time + dose | name)", {"weights": "w", "offset": "time"}),
    ("y ~ clinic * time + stage + (time || subject)", {"sigma": 1.3}),
    ("y ~ 0 + (0 + time | clinic:rater)", {}),
    ("y ~ time + I(2 * time + 1) + (stage | subject)", {}),
]
OTHERS = [
    ("y ~ time + (time | subject) + (1 | clinic)", {"weights": "w"}),
    ("y ~ time + (1 | subject) + (dose | rater)", {}),
    ("y ~ clinic * dose + arm", {}),
]


def split(table, count):
    """Consecutive parts."""
    return [table.iloc[rows] for rows in np.array_split(np.arange(len(table)), count)]


def with_warnings(fit):
    """The result of a call, and the classes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lmm.LmmWarning)
        return fit(), {warning.category for warning in caught}


def assert_close(found, expected, tolerance):
    """Relative to the largest entry, with NaN in the same places."""
    size = np.nanmax(np.abs(np.asarray(expected, float)), initial=0)
    assert_allclose(found, expected, rtol=0, atol=tolerance * size)


def assert_agrees(fit, whole, table, tolerance=1e-8):
    """Everything that needs no rows, with its labels."""
    assert (fit.nobs, fit.rank, fit.aliased) == (whole.nobs, whole.rank, whole.aliased)
    assert (fit.converged, fit.singular) == (whole.converged, whole.singular)
    assert list(fit.coef.index) == list(whole.coef.index)
    assert fit.criterion == pytest.approx(whole.criterion, rel=0, abs=tolerance)
    assert fit.bic == pytest.approx(whole.bic, rel=0, abs=tolerance)
    assert fit.sigma == pytest.approx(whole.sigma, rel=tolerance)
    assert_allclose(fit.coef / whole.se, whole.coef / whole.se, rtol=tolerance, atol=tolerance)
    assert_allclose(fit.se, whole.se, rtol=tolerance)
    for tables in ("cov_re", "ranef", "ranef_cov"):
        for name, expected in getattr(whole, tables).items():
            found = getattr(fit, tables)[name]
            assert list(found.index) == list(expected.index)
            assert list(found.columns) == list(expected.columns)
            assert_close(found, expected, tolerance)
    new = table.loc[whole.fitted.index]
    assert_close(fit.predict(new), whole.fitted, tolerance)


def assert_same_inference(fit, whole):
    """Satterthwaite's degrees of freedom, and Kenward and Roger's variances."""
    L = np.eye(len(whole.coef))[whole.coef.notna()]
    results = []
    for variability in (fit.solution._data.variability, whole.solution._data.variability) if len(L) else ():
        variance, gradient, adjusted = variability.each(L, adjust=True)
        spreads = [np.einsum("ar,ab,br->r", gradient, cov, gradient) for cov in variability.parameters()]
        results.append([variance, adjusted, *(spread / variance**2 for spread in spreads)])
    for found, expected in zip(*results, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def record_result_sizes(monkeypatch):
    """A list that gets the pickled size of everything that the workers send back."""
    compute, sizes = Held.compute, []

    def measured(self, tasks):
        results = compute(self, tasks)
        sizes.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(Held, "compute", measured)
    return sizes
