"""Predictions for rows given the responses of others. They need a solution's parameters, not its rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import choice
from ..._common.types import Codes, Floats, MatrixLike
from ..._errors import LmmError
from .. import _native
from .._compiled import Compiled
from .._input.columns import Columns
from .._input.grouping import Grouping
from .._input.reading import read_codes, read_matrix, read_vector
from .._input.residual import Residual
from .._input.residual_checks import require_same_form
from .._input.target import Target, TermRows
from .._runtime import num_threads
from .._solution_data import Covariances, SolutionData
from .fixed_covariance import vcov_root, whitening_contrasts
from .residual_parts import ResidualParts, describe, places_of, residual_variances
from .row_variances import (
    DEGREES,
    GivenTerms,
    read_fixed,
    read_row_weights,
    read_term_rows,
    row_degrees,
)

# The step of a difference, in standard errors of the covariance parameters.
_STEP = 1e-5
# A residual variance of zero is taken as this share of the least other one.
_NEARLY_NONE = 1e-8
_ANY_LEVEL = range(-1, np.iinfo(np.int32).max)


class Prediction(NamedTuple):
    """From `Solution.predict_given`.

    Attributes:
        estimate: For each new row, its fitted value plus what the given rows say about its residual.
        se: The standard errors, or None without an interval.
        df: Their degrees of freedom, or None.
        fitted: For the given rows and then the new ones, X coef plus each term's Z times its effects.
    """

    estimate: Floats
    se: Floats | None
    df: Floats | None
    fitted: Floats


class _Spherical(NamedTuple):
    """A term for the compiled core, on the given rows and then the new ones."""

    codes: Codes
    num_levels: int
    loadings: Floats


class _Residuals(NamedTuple):
    """The residuals for the compiled core, likewise."""

    sd: Floats
    groups: Grouping | None = None
    places: Floats | None = None
    arms: Codes | None = None
    correlations: Sequence[_native.RowCorrelation] = ()


def predict_given(
    solution: SolutionData,
    y: ArrayLike,
    matrices: tuple[MatrixLike | Columns, MatrixLike | Columns],
    terms: GivenTerms,
    residuals: tuple[ArrayLike | None, Residual | None, ArrayLike | None],
    interval: str | None,
    df: str,
) -> Prediction:
    """`Solution.predict_given`. `residuals` are its weights, residual and groups."""
    compiled, df = solution.compiled, choice(df, "df", DEGREES)
    interval = None if interval is None else choice(interval, "interval", ("confidence", "prediction"))
    X, new_X = (read_fixed(compiled, each) for each in matrices)
    rows = _Rows(compiled, (X.num_rows, new_X.num_rows), terms, *residuals)
    fixed, known = (each.times(solution.effective_coef) for each in (X, new_X))
    left = read_vector(y, "y", X.num_rows) - fixed
    # The fixed columns are carried as the response is, for their share of the error.
    responses = left[None] if interval is None else np.vstack([left, X.to_array().T])
    found = rows.condition(solution.covariances(), responses, interval is not None)

    for term, (codes, Z, _) in enumerate(rows.fitted_levels):
        known += Z.times_by_level(solution.ranef[term], codes)
    estimate, fitted = known + found.means[0], np.concatenate([fixed, known]) + found.effects
    if interval is None:
        return Prediction(estimate, None, None, fitted)
    errors = _Errors(solution, rows, new_X.to_array(), responses, interval == "prediction")
    return Prediction(estimate, *errors.of(found, df), fitted)


class _Rows:
    """The given rows and then the new ones, checked."""

    def __init__(
        self,
        compiled: Compiled,
        sizes: tuple[int, int],
        terms: GivenTerms,
        weights: ArrayLike | None,
        residual: Residual | None,
        groups: ArrayLike | None,
    ) -> None:
        self._compiled, self._residual, self._first, size = compiled, residual, sizes[0], sum(sizes)
        _require_supported(compiled, residual, groups is not None, size)
        self._weights = read_row_weights(compiled, 1.0 if weights is None else weights, size)
        self._groups = None
        if residual is not None and residual.grouping is not None:
            codes = (
                residual.grouping.codes if groups is None else read_codes(groups, "groups", size, _ANY_LEVEL)
            )
            alone = codes.max(initial=0) + 1 + np.arange(size)
            self._groups = Grouping(*_renumbered(np.where(codes < 0, alone, codes)))

        self._terms = [
            (codes, Z.to_array()) for codes, Z, _ in read_term_rows(compiled, terms, size, _ANY_LEVEL)
        ]
        self._levels: list[tuple[Codes, int]] = []
        self.fitted_levels: list[TermRows] = []  # of the new rows; empty if none keeps effects of the fit
        for term, (codes, Z) in zip(compiled.terms, self._terms, strict=True):
            is_fitted = (codes < term.grouping.num_levels) & ~np.isin(codes, codes[: self._first])
            self._levels.append(_renumbered(np.where(is_fitted, -1, codes)))
            kept = np.where(is_fitted, codes, np.int32(-1))[self._first :]
            self.fitted_levels.append(TermRows(kept, read_matrix(Z[self._first :], "Z")))
        if not any((codes >= 0).any() for codes, _, _ in self.fitted_levels):
            self.fitted_levels = []

    def condition(self, at: Covariances, responses: Floats, with_variances: bool) -> _native.Conditional:
        """With a row of `responses` for each response."""
        terms = [
            _Spherical(*levels, Z @ root)
            for levels, (_, Z), root in zip(self._levels, self._terms, at.roots, strict=True)
            if root.size
        ]
        threads = num_threads(self._compiled.threads)
        return _native.condition_rows(self._residuals(at.residual), terms, responses, with_variances, threads)

    def new_effects(self, roots: list[Floats]) -> Floats | float:
        """For each new row, the variance of the effects for which it has no level."""
        first = self._first
        return sum(
            (codes[first:] < 0) * np.square(Z[first:] @ root).sum(axis=1)
            for (codes, Z), root in zip(self._terms, roots, strict=True)
        )

    def _residuals(self, theta: Floats) -> _Residuals:
        compiled, own = self._compiled, self._residual
        if own is None:
            return _Residuals(self._weights**-0.5)
        parts = describe(compiled, theta[None])
        sd = np.sqrt(residual_variances(_lifted(parts), places_of(own)) / self._weights)
        if not (np.isfinite(sd) & (sd > 0)).all():
            raise LmmError(
                "The residual variance of some rows is beyond the range of double precision. Look for a "
                "covariate that is far from the fitted ones."
            )
        if own.times is None:
            return _Residuals(sd)
        correlations = [_correlation(own, *arm) for arm in zip(parts.within[0], parts.values[0], strict=True)]
        places = np.column_stack(own.coordinates or [own.times])
        arms = None if own.arms is None else own.arms.codes
        return _Residuals(sd, self._groups, places, arms, correlations)


def _require_supported(compiled: Compiled, residual: Residual | None, has_groups: bool, size: int) -> None:
    structure = None if compiled.residual is None else compiled.residual.structure
    if structure == "known" or any(term.known is not None for term in compiled.terms):
        raise LmmError("A known covariance holds only the fitted rows or levels, so no others can be given.")
    for term in compiled.terms:
        if term.entries.starts is not None:
            raise LmmError(
                f"Rows can be given only with one level of each grouping, and {term.name!r} has several."
            )
    if residual is not None:
        require_same_form(compiled.residual, residual, size)
    elif compiled.residual is not None:
        raise LmmError(
            "The design has a Residual. Give that of the given rows and the new ones as residual=."
        )
    if structure is None and has_groups:
        raise LmmError("The design's residuals have no correlation. Leave out groups=.")


def _renumbered(codes: ArrayLike) -> tuple[Codes, int]:
    """From 0 without gaps, with -1 kept, and how many there are."""
    levels, found = np.unique(np.append(-1, codes), return_inverse=True)
    return found[1:].astype(np.int32) - 1, len(levels) - 1


def _lifted(parts: ResidualParts) -> ResidualParts:
    """No stratum or visit has the variance 0."""

    def lift(variances: Floats) -> Floats:
        return np.where(variances > 0, variances, _NEARLY_NONE * min(variances[variances > 0], default=1.0))

    within, visits = parts.within.copy(), np.arange(parts.within.shape[-1])
    within[..., visits, visits] = lift(within[..., visits, visits])
    return parts._replace(within=within, stratum_variances=lift(parts.stratum_variances))


def _correlation(residual: Residual, within: Floats, values: Floats) -> _native.RowCorrelation:
    if residual.num_visits:
        return _native.RowCorrelation.table(within)
    if residual.structure == "arma":
        return _native.RowCorrelation.arma(*np.split(values, residual.order[:1]))
    if residual.structure == "cs":
        return _native.RowCorrelation.equal(values[0])
    return _native.RowCorrelation.decay(*values)


class _Errors:
    """The error of a prediction is its own at known fixed effects, plus that of a'coef and of any effects
    that it keeps from the fit. Here a is the row of X, less what the given rows predict of it.
    """

    def __init__(
        self, solution: SolutionData, rows: _Rows, X: Floats, responses: Floats, is_observed: bool
    ) -> None:
        self._solution, self._rows, self._X = solution, rows, X
        self._responses, self._is_observed = responses, is_observed

    def of(self, found: _native.Conditional, df: str) -> tuple[Floats, Floats]:
        """The standard errors and their degrees of freedom."""
        solution, variances = self._solution, self._variances(found, self._solution.covariances())

        def slope(change: Floats) -> Floats:
            at = solution.covariances(_STEP * change)
            moved = self._rows.condition(at, self._responses, True)
            return (self._variances(moved, at, _STEP * change) - variances) / _STEP

        return solution.sigma * np.sqrt(variances), row_degrees(solution, df, variances, slope)

    def _variances(self, found: _native.Conditional, at: Covariances, shift: Floats | None = None) -> Floats:
        """Over sigma^2, at the estimate or at the covariances to which it was shifted."""
        own, a, levels = found.effect_variances, self._X - found.means[1:].T, self._rows.fitted_levels
        if self._is_observed:
            own = own + found.innovation_variances + self._rows.new_effects(at.roots)
        if levels:
            return own + self._solution.row_variances(Target(read_matrix(a, "X"), levels), shift)
        white = a @ self._root
        moved = (
            white if shift is None or not white.size else white + white @ np.tensordot(shift, self._slopes, 1)
        )
        return np.asarray(own + (white * moved).sum(axis=1))

    @cached_property
    def _root(self) -> Floats:
        return vcov_root(self._solution) / self._solution.sigma

    @cached_property
    def _slopes(self) -> Floats:
        """Those of vcov along the chart's coordinates, in the root's columns, where vcov is the identity."""
        solution = self._solution
        inverse = whitening_contrasts(solution, self._root)
        return np.asarray(solution.variability.joint(inverse).derivatives[1:] / solution.sigma**2)
