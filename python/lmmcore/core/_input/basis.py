"""Linear covariance structures, D = sum of theta_j B_j, whose parameters terms share by name."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..._common.checks import check_magnitudes, real_array
from ..._common.types import Floats, frozen
from ..._errors import LmmError

Basis = dict[Hashable, Floats]


def read_basis(given: object, size: int, name: str) -> Basis:
    """Private, symmetric copies."""
    if not isinstance(given, Mapping) or not given:
        raise LmmError(f"The basis of {name!r} must be a dict of named matrices, such as {{'a': K}}.")
    basis = {}
    for key, values in given.items():
        what = f"The matrix {key!r} in the basis of {name!r}"
        matrix = np.array(real_array(values, what), np.float64, ndmin=2)
        if matrix.shape != (size, size) or not np.isfinite(matrix).all():
            raise LmmError(f"{what} must be finite and {size} x {size}; its shape is {matrix.shape}.")
        check_magnitudes(np.abs(matrix).max(), what)
        if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
            raise LmmError(f"{what} is not symmetric.")
        basis[key] = frozen((matrix + matrix.T) / 2)
    return basis


def number_parameters(bases: Sequence[Basis]) -> dict[Hashable, int]:
    """Each name's number, in order of appearance. Refuses matrices that are not independent."""
    if not any(bases):
        return {}
    numbers = {key: j for j, key in enumerate(dict.fromkeys(key for basis in bases for key in basis))}
    columns = stacked(bases, numbers)
    sizes = np.abs(columns).max(axis=0)
    if not sizes.all() or np.linalg.matrix_rank(columns / sizes, 1e-7) < len(numbers):
        raise LmmError(
            f"The matrices of {list(numbers)} are not independent, so their parameters cannot be told "
            "apart. Leave out those that are zero or combinations of the others."
        )
    return numbers


def stacked(bases: Sequence[Basis], numbers: Mapping[Hashable, int]) -> Floats:
    """The map from the parameters to the entries of the covariances of the terms that have a basis."""
    blocks = []
    for basis in filter(None, bases):
        zero = np.zeros_like(next(iter(basis.values())))
        blocks.append(np.column_stack([basis.get(key, zero).ravel() for key in numbers]))
    return np.vstack(blocks)
