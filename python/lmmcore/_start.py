"""Covariances by grouping name, translated for the core, which wants one matrix for each term."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._common.sharing import data_of
from ._common.types import Floats
from ._errors import LmmError
from ._formula import Spec
from ._results.residual_structure import residual_sd
from ._results.tables import ByGrouping
from ._wording import listing
from .core import Control


def translate_start(control: Control | None, spec: Spec) -> Control | None:
    """`control` with a start given as a Fit or by grouping turned into what the core takes."""
    if not isinstance(control, Control) or control.start is None:
        return control
    start: Any = control.start
    if isinstance(getattr(start, "cov_re", None), ByGrouping):  # a Fit
        if _effects(data_of(start).bound.spec) == _effects(spec) and _saved_variance(start) is None:
            return replace(control, start=start.solution)
        variance = _typical_variance(start)
        start = {name: cov / variance for name, cov in start.cov_re.items()}
    elif not isinstance(start, Mapping):
        return control
    return replace(control, start=covariances_by_term(start, spec, "The start"))


def covariances_by_term(
    by_grouping: Mapping[str, ArrayLike | pd.DataFrame], spec: Spec, what: str
) -> list[Floats]:
    """From a matrix for each grouping, as in `Fit.cov_re`. `what` is their name in messages."""
    given = ByGrouping({str(name): cov for name, cov in by_grouping.items()})
    if len(given) != len(spec.groups) or any(name not in given for name in spec.groups):
        raise LmmError(
            f"{what} has covariances for {listing(list(given)) or 'no grouping'}, but the model's "
            f"groupings are {listing(list(spec.groups)) or 'none'}. Give one covariance for each."
        )
    by_term = {}
    for name in spec.groups:
        cov = _matrix(given[name], name, spec.effect_names(name), what)
        for term, own in spec.spans(name).items():
            by_term[term] = cov[own, own].copy()
            cov[own, own] = 0
        if cov.any():
            raise LmmError(
                f"{what} for {name!r} has covariances between effects that the formula makes "
                "independent. Set those entries to 0."
            )
    return [by_term[term] for term in sorted(by_term)]


def _effects(spec: Spec) -> list[object]:
    return [(term.name, list(own.names)) for term, own in zip(spec.formula.random, spec.random, strict=True)]


def _typical_variance(fit: Any) -> float:
    """That of the residuals. They start with equal ones, and sigma^2 may be far from all that the fit has."""
    if saved := _saved_variance(fit):
        return saved
    has_rows = data_of(fit).has_rows
    return float(np.median(residual_sd(fit.solution)) if has_rows else 0.0) ** 2 or float(fit.sigma) ** 2


def _saved_variance(fit: Any) -> float | None:
    """The mean residual variance of a loaded fit, if a variance function may put sigma^2 far from it."""
    model = data_of(fit)
    if model.saved is None or model.saved.variances is None or model.design.residual is None:
        return None
    return float(model.saved.variances.residual) if model.design.residual.covariates else None


def _matrix(cov: ArrayLike | pd.DataFrame, grouping: str, effects: list[str], what: str) -> Floats:
    wanted = f"a {len(effects)} x {len(effects)} covariance of {listing(effects, 10)}"
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.columns, pd.RangeIndex):
        if not set(cov.index) == set(cov.columns) == set(effects):
            raise LmmError(f"{what} for {grouping!r} is for {listing(list(cov.columns))}. Give {wanted}.")
        cov = cov.loc[effects, effects]
    try:
        matrix = np.array(cov, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise LmmError(f"{what} for {grouping!r} is not a matrix of numbers. Give {wanted}.") from None
    if matrix.shape != (len(effects), len(effects)):
        raise LmmError(f"{what} for {grouping!r} has shape {matrix.shape}. Give {wanted}.")
    return matrix
