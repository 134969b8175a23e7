"""What a fit hands out is the reader's own, and what nobody has read yet survives pickling."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.testing import assert_array_equal

import lmmcore as lmm

FORMULA = "Reaction ~ Days + (Days | Subject)"


def test_each_series_is_a_copy(sleep):
    fit = lmm.fit(FORMULA, sleep)
    first, changed, se = fit.coef, fit.coef, fit.se
    changed.iloc[0], changed.index.name, changed.name = 0.0, "term", "mine"
    for coef in (first, fit.coef):
        assert coef.round(2).to_dict() == {"Intercept": 251.41, "Days": 10.47}
        assert coef.name is coef.index.name is None
    assert_array_equal(se, np.sqrt(np.diag(fit.vcov)))


def test_threads_read_their_own_numbers(sleep):
    fits = [lmm.fit(FORMULA, sleep.assign(Reaction=sleep.Reaction * scale)) for scale in (1, 2, 3, 4)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(len(fits)) as pool:
            seen = list(pool.map(lambda fit: {tuple(fit.coef) for _ in range(1000)}, fits))
    finally:
        sys.setswitchinterval(interval)
    assert seen == [{tuple(fit.coef)} for fit in fits]


def test_an_unread_fit_pickles_again_and_again(sleep):
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(lmm.fit(FORMULA, sleep)))))
    fit = lmm.fit(FORMULA, sleep)
    for name in ("stop", "gap", "iterations", "evaluations", "optima"):
        assert getattr(copy.diagnostics, name) == getattr(fit.diagnostics, name)
    assert_array_equal(copy.ranef["Subject"], fit.ranef["Subject"])
    assert_array_equal(copy.coef_table(), fit.coef_table())
