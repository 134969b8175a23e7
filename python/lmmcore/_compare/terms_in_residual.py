"""Random terms that a structured residual can stand for, as us(visit | id) does for (1 | id).

The residuals "cs", "toep" and "us" each are all positive definite matrices of a linear space. A term that
adds only matrices of that space moves a residual to another one of its kind, and never to the boundary.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .._common.types import AnyArray, Codes, Floats, Mask, Positions
from ..core import Design, Term

# Relative differences below this are rounding.
_EQUAL = 1e-10


def residual_holds(design: Design, term: Term) -> bool:
    """Whether the model's residuals, plus the term with any of its covariances, are still of their kind."""
    residual, (starts, grouping, _) = design.residual, term.entries
    if residual is None or residual.structure not in ("cs", "toep", "us") or starts is not None:
        return False
    assert residual.grouping is not None and residual.times is not None
    groups, levels = residual.grouping.codes, grouping.codes
    if design.sigma is not None or term.known is not None or not is_function(levels, groups):
        return False
    # The structure is that of the rows times the roots of their weights.
    Z = term.Z.to_array() * (1.0 if design.weights is None else np.sqrt(design.weights)[:, None])
    visits = _unordered_visits(Z) if residual.structure == "cs" else residual.times.astype(np.intp)
    first_rows = np.unique(visits, return_index=True)[1]
    if (np.abs(Z - Z[first_rows][visits]) > _EQUAL * np.abs(Z).max(axis=0)).any():
        return False
    if residual.structure == "cs":
        if len(first_rows) == 1:
            return is_function(groups, levels)
        if np.unique(_pairs(groups, visits)).size < len(visits):
            return False
    linked = _linked_visits(levels, groups, visits)
    if linked is None or residual.structure == "us":
        return linked is not None
    added = Z[first_rows] @ _general_covariance(term) @ Z[first_rows].T * linked
    by_lag = added[0] if residual.structure == "toep" else added[0, np.minimum(np.arange(len(added)), 1)]
    return bool(np.abs(added - linalg.toeplitz(by_lag)).max() <= _EQUAL * np.abs(added).max())


def is_function(of: AnyArray | None, values: AnyArray | None) -> bool:
    """Whether rows with one level of `of` have one value."""
    if of is None or values is None:
        return False
    _, first, inverse = np.unique(of, return_index=True, return_inverse=True)
    return bool((values[first][inverse] == values).all())


def _unordered_visits(Z: Floats) -> Positions:
    """For "cs", whose visits are interchangeable, the effect that is largest in each row."""
    return np.unique(np.abs(Z).argmax(axis=1), return_inverse=True)[1]


def _pairs(codes: Codes, visits: Positions) -> NDArray[np.int64]:
    return np.asarray(codes.astype(np.int64) * (visits.max() + 1) + visits)


def _linked_visits(levels: Codes, groups: Codes, visits: Positions) -> Mask | None:
    """Whether each two visits share a level of the term. None if that differs between the groups."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    attended = sparse.csr_matrix((np.ones(len(visits)), (levels, visits)))
    periods = connected_components(attended.T @ attended)[1]
    if not is_function(_pairs(groups, periods[visits]), levels):
        return None
    return np.asarray(periods[:, None] == periods)


def _general_covariance(term: Term) -> Floats:
    """One of the term's, with no pattern beyond its structure. It need not be positive definite."""
    rng, size = np.random.default_rng(0), term.num_effects
    entries = rng.uniform(0.2, 0.8, (size, size))
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    correlations = {
        "diag": np.zeros((size, size)),
        "cs": np.full((size, size), entries[0, 0]),
        "ar1": entries[0, 0] ** lags,
        "toep": entries[0][lags],
    }
    correlation = np.where(lags > 0, correlations.get(term.structure, entries + entries.T), 1.0)
    sd = np.ones(size) if term.hom else rng.uniform(1, 2, size)
    return np.asarray(correlation * np.outer(sd, sd))
