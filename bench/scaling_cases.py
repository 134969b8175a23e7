"""What scaling.py measures. Each public function runs in a process of its own."""

from __future__ import annotations

import importlib

import numpy as np
import pandas as pd

import fitters
import formula_parts
import measure
import workloads
from workloads import Workload

FACTOR_LEVELS = 500


def _make(name: str, scale: float) -> Workload:
    try:
        return workloads.make(name, scale)
    except workloads.MissingDataError as error:
        raise measure.AbsentError(str(error)) from error


def _with_labels(formula: str, frame: pd.DataFrame, dtype: str) -> pd.DataFrame:
    groups = formula_parts.split(formula).slopes
    # A new string for each row: shared objects would be cheaper to hash and compare.
    return frame.assign(
        **{group: pd.Series([f"id{code:07d}" for code in frame[group]], dtype=dtype) for group in groups}
    )


def _with_factor(formula: str, frame: pd.DataFrame, by: str) -> Workload:
    """Add a fixed factor that is constant within each value of the column `by`, or drawn for each "row"."""
    rng = np.random.default_rng(3)
    unit = np.arange(len(frame)) if by == "row" else frame[by].to_numpy()
    site = rng.integers(0, FACTOR_LEVELS, unit.max() + 1)[unit]
    y = frame["y"] + rng.standard_normal(FACTOR_LEVELS)[site]
    return formula.replace(" ~ ", " ~ site + "), frame.assign(y=y, site=pd.Categorical(site))


def _require_kernel() -> None:
    from lmmcore import LmmError

    try:
        importlib.import_module("lmmcore.core")
    except LmmError as error:
        raise measure.AbsentError(str(error)) from error


def fit(
    name: str,
    scale: float,
    shuffled: bool = False,
    labels: str | None = None,
    factor_by: str | None = None,
    threads: int | None = None,
) -> None:
    """lmmcore on a variant of a workload. `labels` is the pandas dtype of the groups as text."""
    _require_kernel()
    formula, frame = _make(name, scale)
    if shuffled:
        frame = frame.sample(frac=1, random_state=2, ignore_index=True)
    if labels:
        frame = _with_labels(formula, frame, labels)
    if factor_by:
        formula, frame = _with_factor(formula, frame, factor_by)
    slopes = formula_parts.split(formula).slopes
    fitters.time_fits(
        fitters.Lmmcore(threads),
        (formula, frame),
        workloads.warm_ups(),
        rows=len(frame),
        input_bytes=int(frame.memory_usage(index=False, deep=True).sum()),
        effects=[frame[group].nunique() * (1 + len(names)) for group, names in slopes.items()],
    )


def read_columns(name: str, scale: float) -> None:
    """One pass over every input column, on one thread."""
    _, frame = _make(name, scale)
    measure.repeat(
        lambda columns: [column.max() for column in columns],
        lambda: [column.to_numpy(copy=True).view(np.int64) for _, column in frame.items()],
    )


def factor_and_invert(order: int) -> None:
    """LAPACK's dpotrf and dpotri, in place, on a dense matrix."""
    from scipy.linalg import lapack

    def call(matrix: np.ndarray) -> None:
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        if failed or lapack.dpotri(factor, lower=True, overwrite_c=True)[1]:
            raise ArithmeticError("the matrix is not positive definite")

    def dominant_diagonal(size: int) -> np.ndarray:
        return np.asfortranarray(np.random.default_rng(0).random((size, size)) + size * np.eye(size))

    call(dominant_diagonal(200))
    matrix = dominant_diagonal(order)
    measure.repeat(call, lambda: matrix.copy(order="F"))
