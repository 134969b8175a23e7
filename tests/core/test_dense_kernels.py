"""The dense operations against NumPy, on each side of the sizes at which they change their method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmmcore.core import _native, _runtime

REFERENCES = {
    "cholesky": lambda A, B: np.linalg.cholesky(B),
    "inverse": lambda A, B: np.linalg.inv(np.tril(A) @ np.tril(A).T),
    "forward": lambda A, B: np.linalg.solve(np.tril(A), B.T).T,
    "backward": lambda A, B: np.linalg.solve(np.tril(A).T, B.T).T,
    "AA'": lambda A, B: A @ A.T,
    "A'A": lambda A, B: A.T @ A,
    "AB'": lambda A, B: A @ B.T,
    "A'B": lambda A, B: A.T @ B,
}


def operands(name, order):
    A, B = np.random.default_rng(order).uniform(-1, 1, (2, order, order))
    return A + 2 * order**0.5 * np.eye(order), B @ B.T + np.eye(order) if name == "cholesky" else B


def check(name, found, A, B):
    want = REFERENCES[name](A, B)
    if name in ("cholesky", "inverse"):
        found, want = np.tril(found), np.tril(want)
    assert_allclose(found, want, rtol=0, atol=1e-12 * np.abs(want).max())


@pytest.mark.parametrize("kernel", _native.kernels(), indirect=True)
@pytest.mark.parametrize("name", REFERENCES)
def test_the_kernels_are_right_and_the_same_on_any_number_of_threads(kernel, name):
    for order in (1, 7, 13, 47, 48, 67, 193, 287, 288, 385, 421):
        A, B = operands(name, order)
        alone, together = (_native.time_dense(name, A, B, threads, False, 1)[0] for threads in (1, 3))
        check(name, alone, A, B)
        assert_array_equal(alone, together)


@pytest.mark.parametrize("name", REFERENCES)
def test_lapack_is_called_rightly(name):
    assert _runtime.load_lapack()
    A, B = operands(name, 37)
    check(name, _native.time_dense(name, A, B, 1, True, 1)[0], A, B)
