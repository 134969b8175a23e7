"""The shape of a design in a record: its aliased columns, its groupings and its terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from ..._common.fields import Fields, Record, as_integers
from ..._common.limits import MAX_EFFECTS
from ..._common.methods import STRUCTURES
from ..._common.types import Codes, Floats, Mask
from ..._errors import LmmError
from .._aliasing import Aliasing
from .._compiled import Compiled, SubjectCounts
from .._inference.between_within import count_subjects
from .._input.columns import Columns
from .._input.grouping import Grouping
from .._input.known import KnownCovariance
from .._input.known_matrix import KnownMatrix
from .._input.terms import Term
from .._shards.compression import Compression
from .residual import RestoredResidual


def refuse_without_rows(what: str = "This") -> NoReturn:
    """For what only the live fit can do."""
    raise LmmError(f"{what} needs the rows, and a saved fit does not keep them. Fit the model again for it.")


def terms_by_grouping(terms: Sequence[Term]) -> list[list[int]]:
    """The positions of the terms that have one name and the same levels, in order of appearance."""
    found: list[list[int]] = []
    for at, term in enumerate(terms):
        for own in found:
            first = terms[own[0]]
            if first.name == term.name and np.array_equal(
                first.entries.grouping.codes, term.entries.grouping.codes
            ):
                own.append(at)
                break
        else:
            found.append([at])
    return found


def design_record(compiled: Compiled, roots: Sequence[Floats]) -> Record:
    """With each term's estimate."""
    if compiled.basis_numbers:
        raise LmmError("The format has no place for a term with a basis.")
    groupings = terms_by_grouping(compiled.terms)
    grouping_of = {term: at for at, own in enumerate(groupings) for term in own}
    try:
        between, within, is_within = count_subjects(compiled)
        subjects = {"between": between, "within": within, "is_within": as_integers(is_within)}
    except LmmError:  # The live fit has no such degrees of freedom either.
        subjects = None
    return {
        "nobs": compiled.nobs,
        "num_covariance_parameters": compiled.num_estimated,
        "sigma_is_known": compiled.sigma is not None,
        "aliased": as_integers(compiled.aliased()),
        "null_space": compiled.aliasing.null_space.copy(),
        "null_tolerances": compiled.aliasing.tolerances.copy(),
        "between_within": subjects,
        "groupings": [
            {
                "name": term.name,
                "num_levels": term.num_levels,
                "is_related": term.known is not None,
                "has_members": term.entries.starts is not None,
            }
            for term in (compiled.terms[own[0]] for own in groupings)
        ],
        "terms": [
            {"grouping": grouping_of[at], "structure": term.structure, "hom": term.hom, "relative_root": root}
            for at, (term, root) in enumerate(zip(compiled.terms, roots, strict=True))
        ],
    }


class RestoredCompiled(Compiled):
    """Its matrices have no rows, and it has no compiled model."""

    is_restored = True

    def __init__(self, record: Fields) -> None:
        aliased = record.mask("aliased", None)
        self.X, self.kept = Columns(0, len(aliased), {}), np.flatnonzero(~aliased).tolist()
        self.nobs = record.count("nobs", max(len(self.kept), 1))
        self.compression = Compression(self.nobs)
        self.sigma = record.positive("sigma") if record.flag("sigma_is_known") else None
        self.weights = self.threads = self.threads_for_one_fit = self.names = None
        self.basis_numbers, self._num_estimated = {}, record.count("num_covariance_parameters")
        self._rho = record.part("search").number("rho", finite=False)
        self.aliasing = _RestoredAliasing(record, aliased)
        if (subjects := record.optional_part("between_within")) is not None:
            between, within = (subjects.count(name, -self.nobs, self.nobs) for name in ("between", "within"))
            self.subject_counts = SubjectCounts(between, within, subjects.mask("is_within", len(aliased)))
        self.terms, self.roots, self.groupings = _read_terms(record)
        own = record.optional_part("residual")
        self.restored_residual = None if own is None else RestoredResidual(own)
        self.residual = None if self.restored_residual is None else self.restored_residual.rows

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (RestoredCompiled,), vars(self)

    @property
    def model(self) -> NoReturn:  # type: ignore[override]
        refuse_without_rows()

    def require_rows(self) -> None:
        refuse_without_rows()

    def call(self, y: Floats | None, method: str, threads: int | None = None, name: str = "y") -> NoReturn:
        refuse_without_rows()

    def blas_limit(self, threads: int | None) -> NoReturn:
        refuse_without_rows()

    @property
    def num_estimated(self) -> int:
        return self._num_estimated

    def null_space(self) -> Floats:
        return self.aliasing.null_space.copy()

    def largest_ratio(self, roots: list[Floats]) -> float:
        return self._rho

    def describe_residual(self, theta: Floats) -> list[Floats]:
        assert self.restored_residual is not None
        return self.restored_residual.describe(theta)


class _RestoredAliasing(Aliasing):
    def __init__(self, record: Fields, aliased: Mask) -> None:
        self.null_space = record.floats("null_space", len(aliased), int(aliased.sum()))
        self.tolerances = record.floats("null_tolerances", int(aliased.sum()))
        is_identity = np.allclose(self.null_space[aliased], np.eye(aliased.sum()))
        record.require(is_identity, "null_space", "the identity in the aliased columns")


class _LostMatrix(KnownMatrix):
    """What is left of a known matrix: its diagonal, and whether its rows without data could be used."""

    def __init__(self, variances: Floats, is_checked: bool) -> None:
        vars(self).update(size=len(variances), variances=variances, is_checked=is_checked)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        refuse_without_rows("This use of the known covariance")

    def __reduce__(self) -> tuple[Any, ...]:
        return _LostMatrix, (self.variances, self.is_checked)


class _Related(KnownCovariance):
    __slots__ = ()

    def __init__(self, whole: _LostMatrix, rows: Codes) -> None:
        self._whole, self._rows = whole, rows

    def __reduce__(self) -> tuple[Any, ...]:
        return _Related, (self._whole, self._rows)


def _read_related(record: Fields | None, size: int) -> _Related:
    """Without the levels, all have one row that is never read."""
    if record is None:
        return _Related(_LostMatrix(np.full(1, np.nan), False), np.broadcast_to(np.int32(0), size))
    variances = record.floats("variances", None)
    rows = record.integers("rows", size, within=range(len(variances)))
    return _Related(_LostMatrix(variances, record.flag("is_definite")), rows.astype(np.int32))


def _read_terms(record: Fields) -> tuple[tuple[Term, ...], list[Floats], list[list[int]]]:
    """The terms, their roots, and for each grouping the positions of its terms."""
    listed = record.parts("groupings")
    by_level = record.part("levels").parts("effects", len(listed)) if record.has("levels") else None
    shared = []
    for at, own in enumerate(listed):
        size, known = own.count("num_levels", 1, np.iinfo(np.int32).max), None
        if own.flag("is_related"):
            known = _read_related(by_level[at].part("known") if by_level else None, size)
        starts = np.zeros(1, np.int64) if own.flag("has_members") else None
        shared.append((Grouping(np.empty(0, np.int32), size), known, starts, own.text("name")))
    terms, roots, groupings = list[Term](), [], [list[int]() for _ in listed]
    for own in record.parts("terms"):
        at, root = own.count("grouping", 0, len(listed) - 1), own.floats("relative_root", None, None)
        is_root = max(root.shape[1], 1) <= len(root) <= MAX_EFFECTS
        own.require(is_root, "relative_root", f"of 1 to {MAX_EFFECTS} rows, and no more columns")
        grouping, known, starts, name = shared[at]
        Z = Columns(0, len(root), dict.fromkeys(range(len(root))))
        structure = own.text("structure", STRUCTURES)
        groupings[at].append(len(terms))
        terms.append(
            Term(grouping, Z, structure=structure, hom=own.flag("hom"), known=known, name=name, starts=starts)
        )
        roots.append(root)
    record.require(all(groupings), "groupings", "those of the terms")
    return tuple(terms), roots, groupings
