"""A whole fit as a record, and in a file."""

from __future__ import annotations

import importlib.metadata
import os

import numpy as np

from .._common.fields import Fields, Record
from .._errors import LmmError
from .._formula import Bound, Rows
from .._model_data import ModelData
from .._wording import show
from ..core import Solution, restore
from .archive import damaged, read_archive, read_path, write_archive
from .columns import identifying_columns, read_spec, spec_record
from .margins import margins_record, read_margins
from .residual import read_residual, residual_record
from .summaries import read_summaries, summaries_record


def save(model: ModelData, solution: Solution, path: str | os.PathLike[str], ranef: bool) -> None:
    """`Fit.save`."""
    target = read_path(path)
    if not isinstance(ranef, bool | np.bool_):
        raise LmmError(f"ranef must be True or False, not {show(ranef)}.")
    record = fit_record(model, solution, with_levels=bool(ranef))
    try:
        read_fit(record)
    except LmmError as error:
        raise LmmError(f"This fit cannot be saved, as its file would not open again. {error}") from None
    write_archive(target, record)


def read_file(path: str | os.PathLike[str]) -> tuple[ModelData, Solution]:
    """The parts of `lmm.load`'s Fit."""
    source = read_path(path)
    record = read_archive(source)
    try:
        with np.errstate(all="ignore"):  # Absurd numbers may overflow on their way to a refusal.
            return read_fit(record)
    except (LmmError, RecursionError) as error:
        why, writer = str(error), record.get("written_by")
        if isinstance(writer, str) and writer != _this_version():
            why += f" It is from {show(writer)}. If that is newer than {_this_version()}, upgrade first."
        raise damaged(source, why) from None


def _this_version() -> str:
    return f"lmmcore {importlib.metadata.version('lmmcore')}"


def fit_record(model: ModelData, solution: Solution, *, with_levels: bool) -> Record:
    """Or an LmmError, for a fit that holds something for which the format has no place."""
    bound, rows = model.bound, model.bound.rows
    labels, residual = bound.residual_labels, bound.residual
    private = () if with_levels else identifying_columns(bound)
    return {
        "written_by": _this_version(),
        "model": {
            **spec_record(bound, private, with_levels=with_levels),
            "residual": None
            if labels is None or residual is None
            else residual_record(labels, residual, solution.nobs, with_levels=with_levels),
        },
        "estimates": solution.record(ranef=with_levels),
        "data": {
            "num_missing": rows.num_missing,
            "num_zero_weight": rows.num_zero_weight,
            "missing": [{"variable": name, "count": own} for name, own in rows.missing_by_variable.items()],
            **summaries_record(model, solution),
            "margins": margins_record(model, private),
        },
    }


def read_fit(record: Record) -> tuple[ModelData, Solution]:
    """Or an LmmError that names a field."""
    whole = Fields(record)
    model, data, estimates = whole.part("model"), whole.part("data"), whole.part("estimates")
    design, solution = restore(record["estimates"])
    spec = read_spec(model, design, with_levels=estimates.has("levels"))
    model.require(model.has("residual") == (design.residual is not None), "residual", "as in the estimates")
    labels = None if design.residual is None else read_residual(model.part("residual"), design.residual)
    dropped = data.count("num_missing"), data.count("num_zero_weight")
    missing = {own.text("variable"): own.count("count") for own in data.parts("missing")}
    rows = Rows(design.nobs + sum(dropped), None, None, *dropped, missing)
    bound = Bound(spec, rows, None, design.X, list(design.terms), None, None, {}, design.residual, labels)
    bound = bound._replace(margins=read_margins(data.part("margins")))
    return ModelData(bound, design, read_summaries(data, spec, design)), solution
