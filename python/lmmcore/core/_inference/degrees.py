"""Standard errors, F statistics and their degrees of freedom under the fitted model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common.checks import choice
from ..._common.methods import DF_ELSEWHERE, require_likelihood
from ..._common.types import Floats, Mask
from ..._errors import LmmError
from .. import _native
from .._solution_data import SolutionData
from .between_within import BetweenWithin
from .fixed_covariance import vcov_root
from .hypothesis import Hypothesis
from .variability import Contrasts, combine_degrees

_KENWARD_ROGER = ("kenward-roger", "kenward-roger-observed")
# These need no derivatives.
_COUNTED = ("between-within", "residual", "normal")
DF_METHODS = ("satterthwaite", "satterthwaite-expected", *_KENWARD_ROGER, *_COUNTED)


class StandardErrors(NamedTuple):
    """Those of some estimates, with an entry for each.

    Attributes:
        se: The standard errors.
        df: Their degrees of freedom.
        understated: Under a robust covariance, whether an estimate rests on a single cluster. The error is
            then too small, or NaN.
    """

    se: Floats
    df: Floats
    understated: Mask


class FTest(NamedTuple):
    """NaN where the approximation has no answer."""

    F: float
    df_den: float
    understated: bool = False


def read_df(method: str, df: str) -> str:
    """The checked name of a way to find degrees of freedom, for a fit by `method`."""
    require_likelihood(method, "A t or F test")
    df = choice(df, "df", DF_METHODS, DF_ELSEWHERE)
    if df in _KENWARD_ROGER and method != "reml":
        raise LmmError(
            f"Kenward and Roger's method corrects REML estimates, but this fit is by {method!r}. "
            "Refit with method='reml', or use df='satterthwaite'."
        )
    return df


def each_contrast(solution: SolutionData, L: Floats, df: str) -> tuple[Floats, Floats]:
    """The standard error and degrees of freedom of each estimable row of L. A row of zeros has 0 and inf."""
    df = read_df(solution.method, df)
    if not len(L) or not solution.rank:
        return np.zeros(len(L)), np.full(len(L), np.inf)
    if df in _COUNTED:
        return np.linalg.norm(L @ vcov_root(solution), axis=1), _counted_degrees(solution, L, df)
    return _from_diagonals(solution, solution.variability.each(L, **_adjustment(df)), df)


def joint_covariance(solution: SolutionData, L: Floats, df: str) -> Floats:
    """That of the estimable rows of L, whose diagonal gives the standard errors of `each_contrast`."""
    if df in _KENWARD_ROGER and len(L) and solution.rank:
        return solution.variability.joint(L, **_adjustment(df)).adjusted
    half = L @ vcov_root(solution)
    return np.asarray(half @ half.T)


def each_difference(solution: SolutionData, families: Floats, df: str) -> tuple[Floats, Floats]:
    """`each_contrast` of the pairs of rows within each matrix, at the cost of the rows and not the pairs.

    The pairs are in the order of `triu_indices`. The figures of one that is not estimable mean nothing.
    """
    count, size, width = families.shape
    first, second = np.triu_indices(size, 1)
    if not solution.rank:
        return np.zeros(count * len(first)), np.full(count * len(first), np.inf)
    if len(first) <= size:
        return each_contrast(solution, (families[:, first] - families[:, second]).reshape(-1, width), df)
    centred = (families - families[:, :1]).reshape(count * size, width)
    blocks = solution.variability.joint_by_block(centred, size, **_adjustment(df))
    paired = (
        np.concatenate(
            [m[..., first, first] + m[..., second, second] - 2 * m[..., first, second] for m in part], axis=-1
        )
        for part in zip(*blocks, strict=True)
    )
    parts = Contrasts(*paired)
    if df not in _COUNTED:
        return _from_diagonals(solution, parts, df)
    se = np.sqrt(np.maximum(parts.covariance, 0.0))
    if df == "between-within":
        return se, BetweenWithin(solution).pairs(families)
    return se, np.full(len(se), _fixed_degrees(solution, df))


def f_tests(solution: SolutionData, hypotheses: Sequence[Hypothesis], df: str) -> list[FTest]:
    """All from one call of the core. There is at least one hypothesis, and none is empty."""
    root, coef = vcov_root(solution), solution.effective_coef
    # Independent combinations of variance 1, along the eigenvectors of L vcov L', and their estimates.
    rows, scores = [], []
    for L, values in hypotheses:
        # The triangular factor is accurate whatever the scales of the rows, which an SVD is not.
        triangle = np.asarray(np.linalg.qr((L @ root).T, mode="r")).T
        scale = np.linalg.norm(triangle, axis=1)[:, None]
        white = np.linalg.solve(triangle / scale, np.column_stack([L, L @ coef - values]) / scale)
        white = np.linalg.svd(triangle)[2] @ white
        rows.append(white[:, :-1])
        scores.append(white[:, -1])
    ends = np.cumsum([len(z) for z in scores])
    spans = [slice(end - len(z), end) for end, z in zip(ends, scores, strict=True)]
    if df in _COUNTED:
        degrees = _counted_degrees(solution, np.vstack([L for L, _ in hypotheses]), df)
        return [
            FTest(float(np.mean(z**2)), degrees[span].min()) for z, span in zip(scores, spans, strict=True)
        ]
    if df in _KENWARD_ROGER:
        _, derivatives, adjusted = solution.variability.joint(np.vstack(rows), **_adjustment(df))
        spread = _parameter_covariance(solution, df)
        return [
            _kenward_roger(z, derivatives[:, span, span], adjusted[span, span], spread)
            for z, span in zip(scores, spans, strict=True)
        ]
    _, degrees = each_contrast(solution, np.vstack(rows), df)
    return [
        FTest(float(np.mean(z**2)), combine_degrees(degrees[span]))
        for z, span in zip(scores, spans, strict=True)
    ]


def _adjustment(df: str) -> dict[str, bool]:
    return {"adjust": df in _KENWARD_ROGER, "observed": df == "kenward-roger-observed"}


def _counted_degrees(solution: SolutionData, L: Floats, df: str) -> Floats:
    if df == "between-within":
        return BetweenWithin(solution).each(L)
    return np.full(len(L), _fixed_degrees(solution, df))


def _fixed_degrees(solution: SolutionData, df: str) -> float:
    if df == "normal":
        return math.inf
    if solution.nobs <= solution.rank:
        raise LmmError("There are as many fixed effects as rows, so no residual df. Use df='normal'.")
    return float(solution.nobs - solution.rank)


def _parameter_covariance(solution: SolutionData, df: str) -> Floats:
    if df in ("satterthwaite", "kenward-roger-observed"):
        return solution.variability.observed()
    covariances = solution.variability.parameters("reml")
    return covariances.unconstrained if df == "kenward-roger" else covariances.expected


def _from_diagonals(solution: SolutionData, parts: Contrasts, df: str) -> tuple[Floats, Floats]:
    """For one contrast, Kenward and Roger's degrees of freedom come to Satterthwaite's formula."""
    se = np.sqrt(np.maximum(parts.adjusted if df in _KENWARD_ROGER else parts.covariance, 0.0))
    return se, _native.satterthwaite(parts.covariance, parts.derivatives, _parameter_covariance(solution, df))


def _kenward_roger(z: Floats, derivatives: Floats, adjusted: Floats, spread: Floats) -> FTest:
    """For contrasts whose unadjusted covariance is the identity."""
    return FTest(*_native.kenward_roger(z, derivatives.reshape(len(spread), -1).T, adjusted, spread))
