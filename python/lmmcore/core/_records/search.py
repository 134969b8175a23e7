"""How the search ended, in a record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from ..._common.fields import Fields, Record
from ..._common.types import AnyArray, Floats
from ..._errors import LmmError
from .._diagnostics import Diagnostics, Search
from .._solution_data import SolutionData

_TEXTS = ("algorithm", "solver", "stop", "kernel")
_COUNTS = ("iterations", "evaluations", "probes")
_NUMBERS = ("gap", "tolerance", "rho", "seconds", "criterion_error", "estimate_error")
_FLAGS = ("residual_is_zero", "residual_is_singular")
_OTHERS = ("ranks", "optima", "unidentified", "notes", "keep", "raw_variances")
_COUNTED_STEPS = ("run", "iteration")
_NOTES = ("fixed_rank_deficient", "rank_deficient", "effects_absent", "coef_at_ols", "negative_variance")


def search_record(solution: SolutionData, diagnostics: Diagnostics) -> Record:
    """The ranks are left out, as the roots show them."""
    plain = (*_TEXTS, *_COUNTS, *_NUMBERS, *_FLAGS)
    if unknown := {field.name for field in fields(diagnostics)}.difference(plain, _OTHERS):
        raise LmmError(f"The format has no place for the diagnostics {sorted(unknown)}.")
    steps, covariances = solution.search.history(solution.method, solution.compiled.sizes())
    return {
        "converged": solution.search.converged,
        **{name: getattr(diagnostics, name) for name in plain},
        "optima": list(diagnostics.optima),
        "unidentified": list(diagnostics.unidentified),
        "notes": list(diagnostics.notes),
        "keep": None if diagnostics.keep is None else [list(own) for own in diagnostics.keep],
        "raw_variances": None if diagnostics.raw_variances is None else list(diagnostics.raw_variances),
        "history": steps,
        "history_cov_re": covariances or None,
    }


class RestoredSearch(Search):
    """`roots` are the terms'."""

    def __init__(self, record: Fields, roots: Sequence[Floats]) -> None:
        sizes, notes = [len(root) for root in roots], tuple(record.texts("notes"))
        keep = raw = None
        if record.has("keep"):
            keep = tuple(
                tuple(effect.count("", 0, size - 1) for effect in own.items(""))
                for own, size in zip(record.items("keep", len(sizes)), sizes, strict=True)
            )
        if record.has("raw_variances"):
            by_term = zip(record.items("raw_variances", len(sizes)), sizes, strict=True)
            raw = tuple(own.floats("", size) for own, size in by_term)
        is_backed = ("rank_deficient" not in notes or keep) and ("negative_variance" not in notes or raw)
        record.require(is_backed and set(notes) <= set(_NOTES), "notes", "findings that the others bear out")
        plain: Record = {
            **{name: record.text(name) for name in _TEXTS},
            **{name: record.count(name) for name in _COUNTS},
            **{name: record.number(name, finite=False) for name in _NUMBERS},
            **{name: record.flag(name) for name in _FLAGS},
        }
        self._found = found = Diagnostics(
            **plain,
            ranks=tuple(root.shape[1] for root in roots),
            optima=tuple(item.number("", finite=False) for item in record.items("optima")),
            unidentified=tuple(item.count("", 0, len(roots)) for item in record.items("unidentified")),
            notes=notes,
            keep=keep,
            raw_variances=raw,
        )
        self.converged, self.stop = record.flag("converged"), found.stop
        self.residual_is_zero, self.residual_is_singular = found.residual_is_zero, found.residual_is_singular
        self.singular = self.residual_is_zero or self.residual_is_singular or list(found.ranks) != sizes
        self.unidentified = list(found.unidentified)
        self._history = _read_history(record, sizes)

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def history(self, method: str, sizes: Sequence[int]) -> tuple[dict[str, AnyArray], list[Floats]]:
        steps, covariances = self._history
        return {name: values.copy() for name, values in steps.items()}, [own.copy() for own in covariances]

    def diagnostics(self, method: str, roots: Sequence[Floats], rho: float, is_aliased: bool) -> Diagnostics:
        return self._found


def _read_history(record: Fields, sizes: Sequence[int]) -> tuple[dict[str, AnyArray], list[Floats]]:
    table, counts = record.part("history"), range(np.iinfo(np.int32).max)
    length = len(table.integers("run", None, within=counts))
    steps: dict[str, AnyArray] = {
        name: table.integers(name, length, within=counts) for name in _COUNTED_STEPS
    }
    steps |= {name: table.floats(name, length, finite=False) for name in table.names() if name not in steps}
    if not record.has("history_cov_re"):
        return steps, []
    by_term = zip(record.items("history_cov_re", len(sizes)), sizes, strict=True)
    return steps, [own.floats("", length, size, size, finite=False) for own, size in by_term]
