"""How far a solution's predictions may be from the means that they predict."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import _native
from ._columns import Codes, Columns, Floats

if TYPE_CHECKING:
    from ._solution import Solution

# The step of a difference, in standard errors of the covariance parameters.
_STEP = 1e-6


class Target(NamedTuple):
    """X coef, plus each term's Z times the effects of the level that its code picks."""

    X: Columns
    terms: list[tuple[Codes, Columns]]  # none for the fixed part alone
    with_new_effects: bool = False  # whether code -1 stands for new effects, not for zeros


def fitted_target(solution: Solution) -> Target:
    """The means of the fitted rows."""
    compiled = solution._compiled
    return Target(compiled.X, [(term._grouping.codes, term._Z) for term in compiled.terms])


def row_variances(solution: Solution, target: Target, shift: Floats | None = None) -> Floats:
    """Each prediction's error variance over sigma^2, at covariances moved by `shift` in their chart."""
    compiled, X = solution._compiled.with_levels(), target.X
    with compiled.blas_limit(compiled.threads):
        return _native.row_variances(
            compiled.model,
            compiled.call(None, "ml"),
            solution._point,
            np.zeros(compiled.num_coordinates) if shift is None else shift,
            X.num_rows,
            sorted(X.dense.items()),
            [(part.start, part.codes, part.values) for part in X.sparse],
            [(codes, [Z.dense[j] for j in range(Z.num_columns)]) for codes, Z in target.terms],
            target.with_new_effects,
        )


def row_degrees(
    solution: Solution,
    target: Target,
    variances: Floats,
    residual: Floats | float,
    residual_slope: Callable[[Floats], Floats] | None,
) -> Floats:
    """Satterthwaite's degrees of freedom of sigma^2 (variances + residual): 2 / Var(its logarithm)."""
    covariance = solution._variability.parameters().observed
    values, vectors = np.linalg.eigh(covariance[1:, 1:])
    kept = values > 1e-14 * values.max(initial=0)
    # Uncorrelated changes of one standard error each, what sigma^2 does along them, and what it does alone.
    changes = (vectors[:, kept] * np.sqrt(values[kept])).T
    along = covariance[0, 1:] @ vectors[:, kept] / np.sqrt(values[kept])
    spread = np.full(len(variances), max(covariance[0, 0] - along @ along, 0.0))
    total = variances + residual
    total[total == 0] = 1.0
    for change, of_sigma in zip(changes, along, strict=True):
        slope = (row_variances(solution, target, _STEP * change) - variances) / _STEP
        if residual_slope is not None:
            slope += residual_slope(change)
        spread += (of_sigma + slope / total) ** 2
    with np.errstate(divide="ignore"):
        return np.asarray(2 / spread)
