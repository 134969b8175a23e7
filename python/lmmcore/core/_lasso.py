"""The Lasso around a generalised least-squares estimate, and the non-centrality of its confidence set."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import finite_array
from .._common.keywords import refuses_unknown
from .._common.limits import MOST_EXACT_SIGNS
from .._common.types import Floats, Mask
from .._errors import LmmError
from . import _native


@refuses_unknown
class LassoSolver:
    """Minimises |root^-1 (b - coef)|^2 + 2 t sum of weights |b|, which for an estimate `coef` with the
    covariance root root' is its generalised least-squares criterion with a penalty.

    Args:
        coef: The unpenalised estimate, without aliased coefficients.
        root: A factor of its covariance, such as those rows of `Solution.vcov_root()`.
        weights: Each coefficient's multiple of the penalty t: zero or more.
    """

    def __init__(self, coef: ArrayLike, root: ArrayLike, weights: ArrayLike) -> None:
        self._coef, self._root = finite_array(coef, "coef"), finite_array(root, "root")
        self._weights = finite_array(weights, "weights")
        size = self._coef.size
        if {self._coef.shape, self._weights.shape, self._root.shape[:-1]} != {(size,)}:
            raise LmmError(
                "coef and weights must be vectors of one length, and root a matrix of that many rows."
            )
        if (self._weights < 0).any() or not self._root.any(axis=1).all():
            raise LmmError("weights must be zero or more, and no row of root may be zero.")
        self._chosen = self._weights > 0

    def path(self, penalties: ArrayLike) -> Floats:
        """A row of estimates for each t. Each starts from the last, so descending order is the fastest."""
        scales = finite_array(penalties, "penalties")
        if scales.ndim != 1 or (scales < 0).any():
            raise LmmError("penalties must be a vector of numbers, zero or more.")
        path, chosen = np.tile(self._coef, (len(scales), 1)), self._chosen
        if not chosen.any():
            return path
        se, basis, inverse = _profile(self._root, chosen)
        centre = self._coef[chosen] / se
        found = _native.lasso_path(inverse.T @ inverse, centre, self._weights[chosen] * se, scales)
        path += (found - centre) @ inverse.T @ (self._root @ basis).T
        path[:, chosen] = found * se
        return path

    def vanishing_penalty(self) -> float:
        """The least t at which every penalised coefficient is zero."""
        if not self._chosen.any():
            return 0.0
        se, _, inverse = _profile(self._root, self._chosen)
        precision, centre = inverse.T @ inverse, self._coef[self._chosen] / se
        # The descent adds the same products in another order, and must find no pull left over.
        rounding = len(centre) * np.finfo(float).eps * (np.abs(precision) @ np.abs(centre))
        return float(np.max((np.abs(precision @ centre) + rounding) / (self._weights[self._chosen] * se)))

    def noncentrality(self) -> tuple[float, bool]:
        """At t = 1, the largest |root' (weights d)|^2 over signs d, and True.

        With over 30 penalised coefficients, an upper bound and False.
        """
        rows = (self._weights[:, None] * self._root)[self._chosen]
        form = rows @ rows.T
        if len(form) <= MOST_EXACT_SIGNS:
            return _native.largest_signed_form(form), True
        # For any positive w, d'Md <= sum(w) times the largest eigenvalue of M / sqrt(w w'). With the rows'
        # absolute sums that eigenvalue is at most 1, so this is never above the sum of |M|.
        choices = (form.diagonal(), np.abs(form).sum(axis=1))
        roots = [np.sqrt(np.maximum(w, 1e-300)) for w in choices]
        return float(min((w @ w) * np.linalg.eigvalsh(form / w / w[:, None])[-1] for w in roots)), False


def _profile(root: Floats, chosen: Mask) -> tuple[Floats, Floats, Floats]:
    """With the other coefficients at their best, a move x se of the chosen ones costs |inverse x|^2.

    It moves all the coefficients by root basis inverse x.
    """
    se = np.linalg.norm(root[chosen], axis=1)
    basis, triangle = np.linalg.qr(root[chosen].T / se)
    if len(triangle) < len(se) or not triangle.diagonal().all():
        raise LmmError("The covariance of the penalised coefficients is singular. Drop one of them.")
    inverse = np.linalg.inv(triangle.T)
    if (inflation := np.square(inverse).sum(axis=0).max()) > 1e11:
        raise LmmError(
            f"The penalised columns are nearly collinear (a variance is inflated {inflation:.0e} times), so "
            "the Lasso would keep few digits. Centre the covariates, or drop one of them."
        )
    return se, basis, inverse
