"""How far a solution's predictions may be from the means that they predict."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import choice, real_array
from ..._common.sharing import data_of
from ..._common.types import Floats, MatrixLike
from ..._errors import LmmError
from .._compiled import Compiled
from .._input.columns import Columns, densified
from .._input.entries import read_starts
from .._input.known import require_whole
from .._input.reading import read_codes, read_matrix, read_weights
from .._input.residual import Residual
from .._input.target import Target, TermRows
from .._solution_data import SolutionData
from .degrees import StandardErrors
from .residual_parts import read_places, row_residual_slopes, row_residuals
from .variability import uncorrelated_changes

# The step of a difference, in standard errors of the covariance parameters.
_STEP = 1e-6
# The iterative solver's variances have fewer digits.
_ITERATIVE_STEP = 1e-3
DEGREES = ("satterthwaite", "residual", "normal")

# For each term, the rows' levels and their Z, and perhaps the starts of their entries.
GivenTerms = Sequence[
    tuple[ArrayLike, "MatrixLike | Columns | None"]
    | tuple[ArrayLike, "MatrixLike | Columns | None", "ArrayLike | None"]
]


def fitted_target(solution: SolutionData) -> Target:
    """The means of the fitted rows."""
    compiled = solution.compiled
    by_term = [data_of(term).entries for term in compiled.terms]
    return Target(compiled.X, [TermRows(grouping.codes, Z, starts) for starts, grouping, Z in by_term])


def row_degrees(
    solution: SolutionData, df: str, variances: Floats, slope: Callable[[Floats], Floats]
) -> Floats:
    """Those of sigma^2 times the variances, which have this slope along a change in the chart.

    Satterthwaite's are 2 / Var(its logarithm).
    """
    if df != "satterthwaite":
        return np.full(len(variances), np.inf if df == "normal" else float(solution.nobs - solution.rank))
    covariance = solution.variability.observed()
    moves = uncorrelated_changes(covariance)
    along, changes = moves[0], moves[1:].T
    spread = np.full(len(variances), max(covariance[0, 0] - along @ along, 0.0))
    total = np.where(variances == 0, 1.0, variances)
    for change, of_sigma in zip(changes, along, strict=True):
        spread += (of_sigma + slope(change) / total) ** 2
    with np.errstate(divide="ignore"):
        return np.asarray(2 / spread)


def prediction_errors(
    solution: SolutionData,
    X: MatrixLike | Columns,
    terms: GivenTerms,
    observed: bool,
    weights: ArrayLike | None,
    rows: Residual | None,
    df: str,
) -> StandardErrors:
    """`Solution.prediction_errors`."""
    compiled, df = solution.compiled, choice(df, "df", DEGREES)
    if not observed and (weights is not None or rows is not None):
        raise LmmError("weights and residual are those of new observations. Add observed=True.")
    fixed = read_fixed(compiled, X)
    count = fixed.num_rows
    target = Target(fixed, read_term_rows(compiled, terms, count) if terms or observed else [], observed)
    unweighting = float(observed) if weights is None else 1 / read_row_weights(compiled, weights, count)
    at = read_places(compiled.residual, rows, count) if observed else None
    variances = solution.row_variances(target)
    total = variances + unweighting * (1.0 if at is None else row_residuals(solution, at))
    residual_slope = None if at is None or df != "satterthwaite" else row_residual_slopes(solution, at)

    step = _ITERATIVE_STEP if compiled.is_iterative else _STEP

    def slope(change: Floats) -> Floats:
        own = (solution.row_variances(target, step * change) - variances) / step
        return own if residual_slope is None else own + unweighting * residual_slope(change)

    degrees = row_degrees(solution, df, total, slope)
    return StandardErrors(solution.sigma * np.sqrt(total), degrees, np.zeros(count, bool))


def read_fixed(compiled: Compiled, given: MatrixLike | Columns) -> Columns:
    """The fixed columns of other rows."""
    X = read_matrix(given, "X", compiled.threads)
    if X.num_columns != compiled.X.num_columns:
        raise LmmError(f"X has {X.num_columns} columns, but the design has {compiled.X.num_columns}.")
    return X


def read_row_weights(compiled: Compiled, weights: ArrayLike, count: int) -> Floats:
    """From one number, or one for each row."""
    given = real_array(weights, "weights")
    own = read_weights(given if given.ndim else np.full(count, given), count, compiled.threads)
    assert own is not None
    return own


def read_term_rows(
    compiled: Compiled, terms: GivenTerms, count: int, levels: range | None = None
) -> list[TermRows]:
    """The levels are by default the fitted ones, the rows of a known matrix after them, and -1."""
    if len(terms) != len(compiled.terms):
        raise LmmError(f"terms must have a pair (positions, Z) for each of the {len(compiled.terms)} terms.")
    parts = []
    for term, (positions, values, *rest) in zip(compiled.terms, terms, strict=True):
        starts, size, known = None, count, term.known
        if rest and rest[0] is not None:
            size = np.size(positions)
            starts = read_starts(rest[0], size, term.name)
            if len(starts) != count + 1:
                raise LmmError(f"starts of {term.name!r} is for {len(starts) - 1:,} rows, not {count:,}.")
            if (np.diff(starts) == 1).all():
                starts = None
            elif term.entries.starts is None:
                raise LmmError(f"{term.name!r} was fitted with one level in each row, so these need one too.")
        Z = Columns(size, 1, {0: None}) if values is None else densified(read_matrix(values, "Z"))
        if (shape := (Z.num_rows, Z.num_columns)) != (size, term.num_effects):
            raise LmmError(f"Z of {term.name!r} has shape {shape}, not {size, term.num_effects}.")
        allowed = levels or range(-1, term.num_levels + (0 if known is None else known.size))
        codes = read_codes(positions, f"The levels of {term.name!r}", size, allowed)
        if known is not None:
            if (codes >= term.num_levels).any():
                require_whole(known, term.name)
            is_level = (codes >= 0) & (codes < term.num_levels)
            codes = np.where(codes < 0, codes, codes - np.int32(term.num_levels))
            codes[is_level] = known.rows[codes[is_level] + term.num_levels]
        parts.append(TermRows(codes, Z, starts))
    return parts
