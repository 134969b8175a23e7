"""Whether one model is a special case of another, and where it then lies among the other's covariances.

It is judged from the matrices, not from the formulas: (1 | g) + (1 | g:f) lies within (0 + f | g), and
x within poly(x, 2). Random vectors stand for whole subspaces; their seed is fixed.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._common.types import Codes, Floats, Positions
from .._model_data import ModelData
from ..core import Design, KnownCovariance, Term

_OUTSIDE = 1e-6


class Place(NamedTuple):
    """Of the smaller model's covariances among the larger's."""

    lost_ranks: int  # 0: inside; 1: on a smooth face of the boundary; more: on an edge
    identified: bool
    is_widened: bool = False  # whether the larger lets a variance of the smaller fall below zero


class _Cone(NamedTuple):
    """Effects with any positive semi-definite covariance. Several `copies` of them share it."""

    rows: Positions  # of each entry
    codes: Codes
    copies: list[Floats]  # entries x effects, well scaled
    known: KnownCovariance | None

    @property
    def size(self) -> int:
        return int(self.copies[0].shape[1])


def same_fixed_columns(first: Design, second: Design) -> bool:
    """Whether the fitted columns are the same but for their order. Another coding shifts a REML criterion."""
    if first.rank != second.rank:
        return False
    probe = np.random.default_rng(0).standard_normal(first.nobs)
    marks = [np.sort(_transposed_times(each, probe)[~each.aliased]) for each in (first, second)]
    return bool(np.allclose(marks[0], marks[1], rtol=1e-9, atol=0))


def offset_change(small: ModelData, large: ModelData) -> Floats:
    """What a response less the smaller model's offset gains, to be one less the larger's."""
    offsets = [
        np.zeros(each.design.nobs) if each.bound.offset is None else each.bound.offset
        for each in (small, large)
    ]
    return offsets[0] - offsets[1]


def mean_is_nested(small: ModelData, large: ModelData, shift: Floats) -> bool:
    """Whether the larger X spans the smaller one, and the `shift` between their offsets."""
    combination = small.least_squares().vcov_root() @ np.random.default_rng(0).standard_normal(
        small.design.rank
    )
    for vector in (small.design.X.times(combination), shift):
        if vector.any():
            vector = vector / np.linalg.norm(vector)
            if np.linalg.norm(vector - large.least_squares(vector).fitted) > _OUTSIDE:
                return False
    return True


def place_covariances(
    small: Design, large: Design, small_terms: Sequence[Term], large_terms: Sequence[Term]
) -> Place | None:
    """None unless every covariance of y under the smaller model is one under the larger.

    Only the given terms count. Of a term of the larger that is not linear, only a linear part counts.
    Each extreme covariance V of the smaller is written in the larger's parameters, by least squares on V z.
    """
    if large.sigma is not None and small.sigma is None:
        return None
    rng = np.random.default_rng(0)
    cones, num_rows = _cones(large_terms, inner=True), large.X.num_rows
    probe = _Probe(rng, num_rows, sum(cone.size**2 for cone in cones))
    columns = [probe.times(cone, direction) for cone in cones for direction in _directions(cone.size)]
    residual = probe.residual(small)
    if large.sigma is None:
        columns.append(probe.residual(large))
    elif np.linalg.norm(rest := residual - probe.residual(large)) > _OUTSIDE * np.linalg.norm(residual):
        residual = rest
    else:
        residual = np.zeros_like(residual)
    targets = [residual] if residual.any() else []
    for cone in _cones(small_terms, inner=False):
        targets += [probe.times(cone, np.outer(u, u)) for u in rng.standard_normal((cone.size**2, cone.size))]
    if not columns or not targets:
        return None if targets else Place(sum(cone.size for cone in cones), True)

    basis, wanted = np.column_stack(columns), np.column_stack(targets)
    sizes = np.linalg.norm(basis, axis=0)
    sizes[sizes == 0] = 1.0
    wanted /= np.maximum(np.linalg.norm(wanted, axis=0), 1e-300)
    weights, _, rank, _ = np.linalg.lstsq(basis / sizes, wanted, rcond=1e-10)
    if np.linalg.norm(basis / sizes @ weights - wanted, axis=0).max() > _OUTSIDE:
        return None
    if rank < len(columns):
        return Place(0, identified=False)
    lost, first = 0, 0
    for cone in cones:
        directions = np.array(list(_directions(cone.size)))
        span = slice(first, first + len(directions))
        images = np.tensordot(weights[span].T * (sizes[span].mean() / sizes[span]), directions, 1)
        if np.linalg.eigvalsh(images).min() < -_OUTSIDE:
            return None
        lost += int(np.sum(np.linalg.eigvalsh(images.sum(axis=0)) < _OUTSIDE))
        first = span.stop
    return Place(lost, identified=True)


class _Probe:
    """V z for one random z, hashed to a short vector so that memory does not grow with the rows."""

    def __init__(self, rng: np.random.Generator, num_rows: int, num_parameters: int) -> None:
        self._z, self._mix = rng.standard_normal((2, num_rows))
        self._buckets = rng.permutation(num_rows) % (20 * num_parameters + 200)

    def times(self, cone: _Cone, covariance: Floats) -> Floats:
        z, product = self._z[cone.rows], np.zeros(len(cone.rows))
        for Z in cone.copies:
            for j in np.flatnonzero(covariance.any(axis=0)):
                sums = np.bincount(cone.codes, Z[:, j] * z)
                related = sums if cone.known is None else cone.known.times(sums)
                product += related[cone.codes] * (Z @ covariance[:, j])
        return self._hashed(np.asarray(np.bincount(cone.rows, product, len(self._z)), np.float64))

    def residual(self, design: Design) -> Floats:
        return self._hashed(
            (design.sigma or 1.0) ** 2 * self._z / (1.0 if design.weights is None else design.weights)
        )

    def _hashed(self, vector: Floats) -> Floats:
        return np.asarray(np.bincount(self._buckets, self._mix * vector), np.float64)


def _cones(terms: Sequence[Term], *, inner: bool) -> list[_Cone]:
    """A structure that is no sum of cones gets the smallest that holds it, or if `inner` some within it."""
    cones = []
    for term in terms:
        (starts, grouping, columns), size = term.entries, term.num_effects
        Z, rows = (
            columns.to_array(),
            np.arange(term.num_rows).repeat(1 if starts is None else np.diff(starts)),
        )
        if term.structure == "diag":
            single = [Z[:, [j]] for j in range(size)]
            parts = [single] if term.hom else [[column] for column in single]
        elif inner and term.structure == "ar1":  # rho = 1
            parts = [[Z.sum(axis=1, keepdims=True)]]
        elif size > 1 and (
            (inner and term.structure in ("cs", "toep")) or (term.structure == "cs" and term.hom)
        ):
            centred = Z - Z.mean(axis=1, keepdims=True)
            parts = [[Z.sum(axis=1, keepdims=True)], [centred[:, [j]] for j in range(size)]]
        else:
            parts = [[_orthonormal(Z)]]
        cones += [_Cone(rows, grouping.codes, copies, term.known) for copies in parts]
    return cones


def _orthonormal(Z: Floats) -> Floats:
    """Columns of the same span. Those that depend on others become zero."""
    sizes = np.linalg.norm(Z, axis=0)
    axes, lengths, _ = np.linalg.svd(Z / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return np.asarray(axes * (lengths > 1e-12))


def _directions(size: int) -> Iterator[Floats]:
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        direction = np.zeros((size, size))
        direction[i, j] = direction[j, i] = 1.0
        yield direction


def _transposed_times(design: Design, vector: Floats) -> Floats:
    X = design.X
    product = np.zeros(X.num_columns)
    for position in X.dense:
        product[position] = X.column(position) @ vector
    for part in X.sparse:
        sums = np.bincount(part.codes + 1, vector if part.values is None else vector * part.values)[1:]
        product[part.start : part.start + len(sums)] += sums
    return product
