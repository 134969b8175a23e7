"""R's contrast matrices, with a row for each level, and formulaic's names for their columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._common.types import Floats
from ..variables.polynomials import Polynomials

Named = tuple[Floats, list[str]]


def _sum(levels: list[str]) -> Named:
    """Each level but the last against the mean of all."""
    matrix = np.eye(len(levels), len(levels) - 1)
    matrix[-1] = -1
    return matrix, [f"S.{level}" for level in levels[:-1]]


def _helmert(levels: list[str]) -> Named:
    """Each level against those before it."""
    row, later = np.ogrid[: len(levels), 1 : len(levels)]
    return later * (row == later) - 1.0 * (row < later), [f"H.{level}" for level in levels[1:]]


def _differences(levels: list[str]) -> Named:
    """Each level against the one before it."""
    row, later = np.ogrid[: len(levels), 1 : len(levels)]
    return later / len(levels) - (row < later), [f"D.{level}" for level in levels[1:]]


def _polynomial(levels: list[str]) -> Named:
    """Linear, quadratic and higher trends over equally spaced levels."""
    scores, degrees = np.arange(len(levels), dtype=np.float64), range(1, len(levels))
    names = [{1: ".L", 2: ".Q", 3: ".C"}.get(degree, f"^{degree}") for degree in degrees]
    return Polynomials.orthogonal_on(scores, len(degrees)).at(scores), names


CONTRAST_MATRICES: dict[str, Callable[[list[str]], Named]] = {
    "sum": _sum,
    "helmert": _helmert,
    "diff": _differences,
    "poly": _polynomial,
}
