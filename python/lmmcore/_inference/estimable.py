"""Which combinations of the coefficients the data determine, when some columns are aliased."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._problem import Problem
from ..core import Solution
from ..core._columns import Columns, Floats


def coefficients(solution: Solution) -> Floats:
    """With 0 for an aliased column, which gives every estimable combination its value."""
    return np.where(np.isnan(solution.coef), 0.0, solution.coef)


def null_space(problem: Problem) -> Floats:
    """The design's, with exact zeros for the columns that take no part in a dependence."""
    basis = problem.design.null_space().copy()
    if basis.size:
        shares = np.abs(basis) * _largest_entries(problem.bound.X)[:, None]
        negligible = shares <= 1e-10 * shares.max(axis=0)
        basis[negligible & ~problem.design.aliased[:, None]] = 0.0
    return basis


def is_estimable(problem: Problem, L: Floats) -> NDArray[np.bool_]:
    """For each row of L, whether it is orthogonal to the null space. Units do not matter."""
    basis = null_space(problem)
    orthogonal: NDArray[np.bool_] = np.abs(L @ basis) <= 1e-7 * (np.abs(L) @ np.abs(basis))
    return np.asarray(orthogonal.all(axis=1))


def is_estimable_difference(
    problem: Problem, L: Floats, first: NDArray[np.intp], second: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """`is_estimable` of L[first] - L[second], without forming it."""
    estimable = np.ones(len(first), bool)
    for direction in null_space(problem).T:
        along, reach = (L - L[0]) @ direction, np.abs(L - L[0]) @ np.abs(direction)
        rounding = 1e-7 * (reach[first] + reach[second]) + 1e-13 * (np.abs(L[0]) @ np.abs(direction))
        estimable &= np.abs(along[first] - along[second]) <= rounding
    return estimable


def _largest_entries(X: Columns) -> Floats:
    largest = np.zeros(X.num_columns)
    for position, values in X.dense.items():
        largest[position] = 1.0 if values is None else np.abs(values).max()
    for part in X.sparse:
        present = part.codes >= 0
        sizes = 1.0 if part.values is None else np.abs(part.values[present])
        np.maximum.at(largest, part.start + part.codes[present], sizes)
    return largest
