"""A whole solution in a record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..._common.fields import Fields, Record, as_integers
from ..._common.methods import LIKELIHOOD_METHODS, METHODS
from ..._common.sharing import data_of
from ..._common.types import AnyArray, Floats, frozen
from ..._errors import LmmError
from .._diagnostics import Diagnostics
from .._input.entries import sum_by_row
from .._input.known import require_whole
from .._input.target import Target
from .._input.terms import Term
from .._solution_data import Covariances, SolutionData
from .design import RestoredCompiled, design_record, refuse_without_rows, terms_by_grouping
from .level_errors import LevelErrors, affordable_errors, level_errors_record
from .residual import residual_record
from .sampling import RestoredVariability, Sampling, if_possible, sampling_of
from .search import RestoredSearch, search_record

# By how much, relatively, the root's variances may differ from those of vcov.
_ROOT_TOLERANCE = 1e-4


def record_of(solution: SolutionData, diagnostics: Diagnostics, *, with_levels: bool) -> Record:
    """`Solution.record`."""
    if isinstance(solution, RestoredSolution):
        return solution.record(with_levels=with_levels)
    if with_levels:
        _ = solution.all_modes  # If the shards have gone, this refuses before anything warns.
    sampling = sampling_of(solution)
    return {
        "method": solution.method,
        "criterion": solution.criterion,
        "sigma": solution.sigma,
        "coef": solution.coef.copy(),
        "vcov": solution.vcov.copy(),
        "vcov_root": sampling.root,
        **design_record(solution.compiled, [root.copy() for root in solution.roots]),
        "residual": residual_record(solution),
        "sampling": sampling.record,
        "search": search_record(solution, diagnostics),
        "levels": _levels_record(solution, sampling) if with_levels else None,
    }


def _levels_record(solution: SolutionData, sampling: Sampling) -> Record:
    """With a known covariance, the effects and their errors are for all rows of its matrix."""
    compiled, modes, effects = solution.compiled, solution.all_modes, []
    has_errors = compiled.can_gather_levels

    def errors(terms: list[int]) -> Floats:
        return np.hstack([solution.effect_errors(t) for t in terms])

    for own in terms_by_grouping(compiled.terms):
        known = _known_record(compiled.terms[own[0]])
        has_own = compiled.can_gather_levels and (known is None or known["is_definite"])
        ranef = np.hstack([modes[t] for t in own])
        effects.append(
            {
                "ranef": ranef,
                "ranef_cov": if_possible(partial(solution.joint_ranef_cov, own), "ranef_cov"),
                "blup_se": errors(own) if has_own and ranef.size <= affordable_errors(compiled) else None,
                "known": known,
            }
        )
        has_errors = has_errors and has_own
    return {"effects": effects, "errors": level_errors_record(solution, sampling) if has_errors else None}


def _known_record(term: Term) -> Record | None:
    if term.known is None:
        return None
    whole = data_of(term.known)
    with suppress(LmmError):  # The live fit then has no predictions for rows without data either.
        require_whole(term.known, term.name)
    return {
        "rows": as_integers(term.known.rows),
        "variances": whole.variances.copy(),
        "is_definite": whole.is_checked,
    }


def _refuse_without_levels() -> NoReturn:
    raise LmmError(
        "The fit was saved with ranef=False, so it does not have the effects of its groups. Save the "
        "original fit with ranef=True for them."
    )


class RestoredSolution(SolutionData):
    """It checks the whole record at once."""

    compiled: RestoredCompiled
    sensitivity: RestoredVariability

    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = _copied(given, {})
        record = Fields(self._given, "estimates")
        self.compiled = RestoredCompiled(record)
        self.method, self.sigma = record.text("method", METHODS), record.positive("sigma")
        has_likelihood = self.method in LIKELIHOOD_METHODS
        self.criterion = record.number("criterion", finite=False)
        self.nobs, self.rank, self.roots = self.compiled.nobs, len(self.compiled.kept), self.compiled.roots
        self._read_fixed(record)
        self.search = RestoredSearch(record.part("search"), self.roots)
        sampling = record.part("sampling") if has_likelihood else None
        self.sensitivity = RestoredVariability(sampling, self.compiled, self.method, self._root)
        self._all_modes: list[Floats] | None = None
        self._ranef_cov: list[Floats | None] = []
        self._blup_se: dict[int, Floats] = {}
        self._errors: LevelErrors | None = None
        if record.has("levels"):
            self._read_levels(record.part("levels"))

    def _read_fixed(self, record: Fields) -> None:
        width, kept = self.compiled.X.num_columns, self.compiled.kept
        self.coef = record.floats("coef", width, finite=False)
        self.vcov = record.floats("vcov", width, width, finite=False)
        self._root = record.floats("vcov_root", width, self.rank)
        is_complete = (np.isnan(self.coef) == self.compiled.aliased()).all() and not np.isinf(self.coef).any()
        record.require(is_complete, "coef", "NaN for the aliased columns, and finite for the others")
        variances = self.vcov.diagonal()[kept]
        record.require(np.isfinite(self.vcov[np.ix_(kept, kept)]).all(), "vcov", "finite")
        record.require((variances > 0).all(), "vcov", "a covariance")
        self.se = np.full(width, np.nan)
        self.se[kept] = np.sqrt(variances)
        with np.errstate(over="ignore"):
            shares = np.square(self._root[kept] / self.se[kept, None]).sum(axis=1)
        record.require((np.abs(shares - 1) < _ROOT_TOLERANCE).all(), "vcov_root", "a root of vcov")

    def _read_levels(self, record: Fields) -> None:
        compiled, by_term, shapes = self.compiled, dict[int, Floats](), []
        listed = record.parts("effects", len(compiled.groupings))
        for own, terms in zip(listed, compiled.groupings, strict=True):
            first, size = compiled.terms[terms[0]], sum(len(self.roots[t]) for t in terms)
            shapes.append(shape := (first.num_levels if first.known is None else first.known.size, size))
            modes, places = own.floats("ranef", *shape), {t: self._effects(terms, [t]) for t in terms}
            by_term |= {t: modes[:, at] for t, at in places.items()}
            if own.has("blup_se"):
                self._blup_se |= {t: own.floats("blup_se", *shape)[:, at] for t, at in places.items()}
            has_cov = own.has("ranef_cov")
            self._ranef_cov.append(own.floats("ranef_cov", first.num_levels, size, size) if has_cov else None)
        self._all_modes = [by_term[t] for t in sorted(by_term)]
        if record.has("errors"):
            self._errors = LevelErrors(record.part("errors"), compiled, shapes, self.sensitivity.num_observed)

    def _effects(self, terms: list[int], wanted: Sequence[int]) -> list[int]:
        """Where the effects of some of a grouping's terms lie among those of all."""
        owners = [t for t in terms for _ in self.roots[t]]
        return [at for t in wanted for at, owner in enumerate(owners) if owner == t]

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def record(self, *, with_levels: bool) -> Record:
        """The one that it was made from."""
        if with_levels and self._all_modes is None and self.roots:
            _refuse_without_levels()
        record: Record = _copied(self._given, {})
        return record if with_levels else {**record, "levels": None}

    @property
    def y(self) -> NoReturn:  # type: ignore[override]
        refuse_without_rows()

    @property
    def point(self) -> NoReturn:
        refuse_without_rows()

    @property
    def all_modes(self) -> list[Floats]:
        if self._all_modes is None and self.roots:
            _refuse_without_levels()
        return self._all_modes or []

    def joint_ranef_cov(self, terms: Sequence[int]) -> Floats:
        if self._all_modes is None:
            _refuse_without_levels()
        for own, cov in zip(self.compiled.groupings, self._ranef_cov, strict=True):
            if set(terms) <= set(own):
                if cov is None:
                    refuse_without_rows("This fit's ranef_cov")
                effects = self._effects(own, terms)
                return cov[:, effects][:, :, effects]
        raise LmmError("joint_ranef_cov takes one or more terms that have the same groups.")

    def effect_errors(self, term: int) -> Floats:
        if term not in self._blup_se:
            refuse_without_rows("The error of these effects")
        return self._blup_se[term].copy()

    def residual_parameters(self) -> Floats:
        return np.zeros(self.sensitivity.residual_jacobian().shape[1])

    def residual_ranks(self) -> list[int]:
        assert self.compiled.restored_residual is not None
        return self.compiled.restored_residual.ranks

    def covariances(self, shift: Floats | None = None) -> Covariances:
        if shift is None:
            return Covariances(self.roots, self.residual_parameters())
        changes = [np.tensordot(shift, own[1:], 1) for own in self.sensitivity.relative_jacobians()]
        roots = [_moved_root(*own) for own in zip(self.roots, changes, strict=True)]
        return Covariances(roots, shift @ self.sensitivity.residual_jacobian()[1:])

    def row_variances(self, target: Target, shift: Floats | None = None) -> Floats:
        white, total = target.X.to_array() @ self._root / self.sigma, np.zeros(target.X.num_rows)
        if any((codes >= 0).any() for codes, _, _ in target.terms):
            if self._all_modes is None:
                _refuse_without_levels()
            if self._errors is None:
                refuse_without_rows(
                    "The errors of this fit's groups were too many to save, so their interval"
                )
            white, total = self._errors.of_rows(white, target.terms, np.zeros(0) if shift is None else shift)
        if target.with_new_effects:
            for (codes, _, _), term in zip(target.terms, self.compiled.terms, strict=True):
                if term.known is not None and (codes < 0).any():
                    raise LmmError(
                        f"A new level of {term.name!r} has no known covariance, so its effect has "
                        "no variance. "
                        "Use random=False, or the fitted levels."
                    )
            for (codes, Z, starts), root in zip(target.terms, self.covariances(shift).roots, strict=True):
                total += sum_by_row(starts, (codes < 0) * np.square(Z.to_array() @ root).sum(axis=1))
        moved = white
        if shift is not None:
            moved = white + white @ np.tensordot(shift, self.sensitivity.white_slopes[1:], 1)
        return np.asarray(total + (white * moved).sum(axis=1))


def _moved_root(root: Floats, change: Floats) -> Floats:
    """To first order, a root of R R' + E of the same rank. Factorising that sum would lose a small E."""
    if not root.size:
        return root
    scale = np.linalg.norm(root, axis=1)
    scale[scale == 0] = 1.0
    inverse = np.linalg.pinv(root / scale[:, None]) / scale
    return np.asarray(root + change @ inverse.T - root @ (inverse @ change @ inverse.T) / 2)


def _copied(item: Any, arrays: dict[int, AnyArray]) -> Any:
    """With dicts and lists of its own, and read-only arrays. What was one array stays one."""
    if isinstance(item, Mapping):
        return {name: _copied(each, arrays) for name, each in item.items()}
    if isinstance(item, np.ndarray) and item.flags.writeable:
        return arrays[id(item)] if id(item) in arrays else arrays.setdefault(id(item), frozen(item.copy()))
    return [_copied(each, arrays) for each in item] if isinstance(item, list) else item
