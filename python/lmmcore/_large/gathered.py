"""An ordinary design on compressed rows."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._common.checks import read_sigma
from .._errors import LmmError
from .._formula import Bound
from .._formula.binding import group_all, random_terms, read_formula
from .._formula.matrices.chosen_contrasts import ChosenContrasts, ContrastsLike
from .._formula.text.residual_formula import parse_residual
from .._model_data import ModelData
from ..core import Design
from .passes import Chunks, Pass, Request, Source
from .reduced import Plan, merge_reduced
from .survey import Findings, survey

_MANY_ROWS = 1_000_000


def model_from_chunks(
    text: str,
    chunks: Any,
    *,
    weights: Any,
    offset: Any,
    missing: str,
    sigma: float | None,
    contrasts: ContrastsLike | None,
) -> ModelData:
    """See `Model.from_chunks`."""
    source, sigma = Chunks(chunks), read_sigma(sigma)
    request = read_request(text, source.column_names, weights, offset, missing, contrasts)
    found = survey(request, source, missing)
    return gathered_model(Plan(request, found.spec, sparse=True), source, found, sigma, None)


def refuse_blocks(residual: Any, residual_cov: Any, known: Any) -> None:
    """Compression loses the single rows that these options relate."""
    if residual is not None:
        raise LmmError(
            "residual= needs the rows, so it does not go with chunks. Fit a table in memory, or use Dask."
        )
    for name, given in (("residual_cov", residual_cov), ("known", known)):
        if given is not None:
            raise LmmError(
                f"{name}= needs the rows, so it does not go with chunks or Dask. Fit a table in memory."
            )


def read_request(
    text: str,
    columns: Callable[[], list[str]],
    weights: Any,
    offset: Any,
    missing: str,
    contrasts: ContrastsLike | None,
    residual: str | None = None,
) -> Request:
    """Refuse what can be refused before any data is read."""
    formula = read_formula(
        text, missing, columns, [name for name in (weights, offset) if isinstance(name, str)]
    )
    if contrasts is not None:
        ChosenContrasts(contrasts, formula)
    if formula.memberships:
        raise LmmError(
            f"{next(iter(formula.memberships))} gives a row several levels, so it does not go with chunks or "
            "Dask. Fit a table in memory."
        )
    if formula.response is None:
        raise LmmError(
            f"The formula {text!r} has no response. Put one left of '~': the rows of chunks are not kept, so "
            "it cannot be given later."
        )
    for name, given in (("weights", weights), ("offset", offset)):
        if not isinstance(given, str | None):
            raise LmmError(f"With data in chunks, {name} must be a column's name. Make it a column of each.")
    structure = None if residual is None else parse_residual(residual)
    if structure is not None and structure.of_fitted:
        raise LmmError(
            f"{structure.functions[-1].text} needs the fitted values of all rows, so it does not go with "
            "Dask. Use a covariate in their place, or fit a table in memory."
        )
    return Request(formula, weights, offset, structure, contrasts)


def gathered_model(
    plan: Plan, source: Source, found: Findings, sigma: float | None, threads: int | None
) -> ModelData:
    """With all compressed rows in this process."""
    each: Pass[Any] = Pass(plan.request, plan.read, merge_reduced)
    reduced = source.run(each).carrying_pool()
    if len(reduced) > _MANY_ROWS:
        _return_free_memory()
    formula = plan.request.formula
    groupings, groups = group_all(formula, reduced.labels, plan.spec.predictors)
    X, matrices = plan.matrices(reduced.columns, reduced.codes)
    terms = random_terms(formula, groupings, matrices)
    design = Design(
        X,
        terms,
        reduced.weights,
        sigma=sigma,
        names=plan.spec.fixed.names,
        threads=threads,
        compression=plan.compression(reduced),
    )
    # The offset has been taken out of the response.
    bound = Bound(
        replace(plan.spec, groups=groups),
        found.rows,
        reduced.columns[-1],
        X,
        terms,
        reduced.weights,
        None,
        {},
        margins=found.margins,
    )
    return ModelData(bound, design)


def _return_free_memory() -> None:
    """glibc keeps what the chunks used, in pieces that are too small for the design's arrays."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
