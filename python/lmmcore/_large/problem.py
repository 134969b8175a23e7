"""An ordinary design on compressed rows."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._errors import LmmError
from .._formula import Bound, Rows
from .._formula.binding import group_all, random_terms, read_formula
from .._problem import Problem
from ..core import Design
from ..core._columns import Grouping
from ..core._compiled import Compiled
from ..core._inputs import read_sigma
from .passes import Chunks, Pass, Request, Source
from .reduced import Plan, Reduced, merge_reduced
from .survey import survey

_MANY_ROWS = 1_000_000


def problem_from_chunks(
    text: str, chunks: Any, *, weights: Any, offset: Any, missing: str, sigma: float | None
) -> Problem:
    """See `Model.from_chunks`."""
    request, source, sigma = read_request(text, weights, offset, missing), Chunks(chunks), read_sigma(sigma)
    spec, rows = survey(request, source, missing)
    return gathered_problem(Plan(request, spec, sparse=True), source, rows, sigma, None)


def refuse_blocks(residual: Any, known: Any) -> None:
    """Compression loses the single rows that these options relate."""
    for name, given in (("residual", residual), ("known", known)):
        if given is not None:
            raise LmmError(
                f"{name}= needs the rows, so it does not go with chunks or Dask. Fit a table in memory."
            )


def read_request(text: str, weights: Any, offset: Any, missing: str) -> Request:
    """Refuse what can be refused before any data is read."""
    formula = read_formula(text, missing)
    if formula.response is None:
        raise LmmError(
            f"The formula {text!r} has no response. Put one left of '~': the rows of chunks are not kept, so "
            "it cannot be given later."
        )
    for name, given in (("weights", weights), ("offset", offset)):
        if not isinstance(given, str | None):
            raise LmmError(f"With data in chunks, {name} must be a column's name. Make it a column of each.")
    return Request(formula, weights, offset)


def gathered_problem(
    plan: Plan, source: Source, rows: Rows, sigma: float | None, threads: int | None
) -> Problem:
    """With all compressed rows in this process."""
    each: Pass[Any] = Pass(plan.request, plan.read, merge_reduced)
    reduced = source.run(each).carrying_pool()
    if len(reduced) > _MANY_ROWS:
        _return_free_memory()
    formula = plan.request.formula
    factors = dict(zip(formula.groupers, reduced.labels, strict=True))
    groupings, groups = group_all(formula, factors, plan.spec.predictors)
    bound, compiled = compile_reduced(plan, reduced, groupings, rows, sigma, threads)
    return Problem(
        bound._replace(spec=replace(plan.spec, groups=groups)), Design._of(compiled), sigma is not None
    )


def _return_free_memory() -> None:
    """glibc keeps what the chunks used, in pieces that are too small for the design's arrays."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def compile_reduced(
    plan: Plan,
    reduced: Reduced,
    groupings: Mapping[str, Grouping],
    rows: Rows,
    sigma: float | None,
    threads: int | None,
) -> tuple[Bound, Compiled]:
    """`reduced` has no pooled rows. The offset has been taken out of its response."""
    X, matrices = plan.matrices(reduced.columns, reduced.codes)
    terms = random_terms(plan.request.formula, groupings, matrices)
    compiled = Compiled(
        X, tuple(terms), reduced.weights, sigma, threads, compression=plan.compression(reduced)
    )
    return Bound(plan.spec, rows, reduced.columns[-1], X, terms, reduced.weights, None, {}), compiled
