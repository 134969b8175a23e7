"""The Lasso around a generalised least-squares estimate, and the non-centrality of its confidence set."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._errors import LmmError
from . import _native
from ._columns import Floats

MOST_EXACT = 30


def solve_path(coef: Floats, root: Floats, weights: Floats, scales: Floats) -> Floats:
    """A row for each scale t: the b that minimises |root^-1 (b - coef)|^2 + 2 t sum of weights |b|."""
    path = np.tile(coef, (len(scales), 1))
    chosen = weights > 0
    if not chosen.any():
        return path
    se, basis, inverse = _profile(root, chosen)
    centre = coef[chosen] / se
    found = _native.lasso_path(inverse.T @ inverse, centre, weights[chosen] * se, scales)
    path += (found - centre) @ inverse.T @ (root @ basis).T
    path[:, chosen] = found * se
    return path


def vanishing_scale(coef: Floats, root: Floats, weights: Floats) -> float:
    """The least scale at which every penalised coefficient is zero."""
    chosen = weights > 0
    se, _, inverse = _profile(root, chosen)
    precision, centre = inverse.T @ inverse, coef[chosen] / se
    # The descent adds the same products in another order, and must find no pull left over.
    rounding = len(centre) * np.finfo(float).eps * (np.abs(precision) @ np.abs(centre))
    return float(np.max((np.abs(precision @ centre) + rounding) / (weights[chosen] * se)))


def _profile(root: Floats, chosen: NDArray[np.bool_]) -> tuple[Floats, Floats, Floats]:
    """With the other coefficients at their best, a move x se of the chosen ones costs |inverse x|^2.

    It moves all the coefficients by root basis inverse x.
    """
    se = np.linalg.norm(root[chosen], axis=1)
    basis, triangle = np.linalg.qr(root[chosen].T / se)
    inverse = np.linalg.inv(triangle.T)
    if (inflation := np.square(inverse).sum(axis=0).max()) > 1e11:
        raise LmmError(
            f"The penalised columns are nearly collinear (a variance is inflated {inflation:.0e} times), so "
            "the Lasso would keep few digits. Centre the covariates, or drop one of them."
        )
    return se, basis, inverse


def worst_noncentrality(root: Floats, weights: Floats) -> tuple[float, bool]:
    """The largest |root' (weights d)|^2 over signs d and True, or else an upper bound and False."""
    rows = (weights[:, None] * root)[weights > 0]
    form = rows @ rows.T
    if len(form) <= MOST_EXACT:
        return _native.largest_signed_form(form), True
    # For any positive w, d'Md <= sum(w) times the largest eigenvalue of M / sqrt(w w'). With the rows'
    # absolute sums that eigenvalue is at most 1, so this is never above the sum of |M|.
    choices = (form.diagonal(), np.abs(form).sum(axis=1))
    roots = [np.sqrt(np.maximum(w, 1e-300)) for w in choices]
    return float(min((w @ w) * np.linalg.eigvalsh(form / w / w[:, None])[-1] for w in roots)), False
