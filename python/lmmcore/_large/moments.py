"""A column's moments up to some degree, in a form that merges without cancellation: Gauss's quadrature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.types import Floats
from .._formula.variables.polynomials import Polynomials

# More than the degree of any polynomial in a formula.
_MOST_DISTINCT = 32
_MOST_NODES = 4096


@dataclass(frozen=True)
class Moments:
    """Weighted points `origin + nodes` with the column's sums of powers, up to 2 `degree` + 1."""

    degree: int
    origin: float
    nodes: Floats
    weights: Floats
    examples: Floats  # some distinct values, with the least and the greatest, and a NaN if there is one

    def polynomials(self) -> Polynomials:
        """Those that are orthogonal on the column, up to the degree."""
        with np.errstate(all="ignore"):  # Columns that leave double precision are refused later.
            centres, norms = Polynomials.orthogonal_on(self.nodes, self.degree, self.weights)
        return Polynomials(self.origin + centres, norms)

    def mean(self) -> float:
        """The mean of the values."""
        return self.origin + float(np.average(self.nodes, weights=self.weights))

    def root_mean_square(self, centre: float, ddof: float) -> float:
        """About a centre, with n - ddof in the denominator."""
        squares = self.weights @ (self.nodes - (centre - self.origin)) ** 2
        return float(np.sqrt(squares / max(1, self.weights.sum() - ddof)))


def moments_of(column: Floats, degree: int) -> Moments:
    """The column has no infinity."""
    missing = np.isnan(column)
    values, counts = np.unique(column[~missing], return_counts=True)
    origin = float(values[len(values) // 2]) if len(values) else 0.0
    examples = _examples(np.r_[values[:_MOST_DISTINCT], values[-1:], column[missing][:1]])
    return Moments(degree, origin, *_fewer(values - origin, counts.astype(float), degree), examples)


def merge_moments(parts: list[Moments]) -> Moments:
    """Those of the columns, one after the other."""
    first = next((part for part in parts if len(part.nodes)), parts[0])
    nodes = np.concatenate([part.nodes + (part.origin - first.origin) for part in parts])
    distinct, places = np.unique(nodes, return_inverse=True)
    weights = np.bincount(places, np.concatenate([part.weights for part in parts])).astype(float)
    examples = _examples(np.concatenate([part.examples for part in parts]))
    return Moments(first.degree, first.origin, *_fewer(distinct, weights, first.degree), examples)


def _examples(values: Floats) -> Floats:
    distinct = np.unique(values)  # A NaN comes last.
    return (
        distinct if len(distinct) <= _MOST_DISTINCT else np.r_[distinct[: _MOST_DISTINCT - 1], distinct[-2:]]
    )


def _fewer(nodes: Floats, weights: Floats, degree: int) -> tuple[Floats, Floats]:
    if len(nodes) <= _MOST_NODES:
        return nodes, weights
    unit = np.abs(nodes).max()  # so that no power leaves double precision
    centres, norms = Polynomials.orthogonal_on(nodes / unit, degree, weights)
    # Golub and Welsch: the rule comes from the eigenvectors of the recurrence's tridiagonal matrix.
    points, vectors = np.linalg.eigh(np.diag(centres) + np.diag(np.sqrt(norms[1:] / norms[:-1]), -1))
    return unit * points, weights.sum() * vectors[0] ** 2
