"""A design's arrays with the compiled model that reads them in place."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import check_count
from .._common.sharing import data_of
from .._common.types import Floats, Mask
from .._errors import LmmError
from . import _native
from ._aliasing import Aliasing
from ._input.alignment import aligned
from ._input.basis import number_parameters
from ._input.columns import Columns, densified
from ._input.residual import Residual
from ._input.terms import Term
from ._runtime import limit_blas, load_lapack, num_threads
from ._shards.compression import Compression, largest_ratio

# Up to this many entries, dense columns cost nothing, and their rank check is the sharper one.
_SMALL = 200_000
_MOST_DENSE = 2**30
# One fit of so few independent rows has no work to share, so the cores are not counted for it.
_FEW_ROWS = 256
_UNLIMITED = nullcontext()
_METHODS = _native.Method.__members__
_ITERATIVE = _native.EngineKind.__members__["iterative"]


def engines_for(solver: str, terms: Sequence[Term], residual: Residual | None) -> tuple[str, ...]:
    """Those that a `Control.solver` allows. None stands for the default ones."""
    if solver == "iterative":
        return ("iterative",)
    is_plain = residual is None and all(term.known is None and term.entries.starts is None for term in terms)
    return ("henderson",) if solver == "direct" and is_plain else ()


def native_spec(
    X: Columns,
    terms: Sequence[Term],
    basis_numbers: dict[Hashable, int],
    weights: Floats | None,
    sigma: float | None,
    residual: Residual | None,
    compression: Compression | None,
    engines: Sequence[str] = (),
) -> _native.DesignSpec:
    """It borrows the arrays, so the caller keeps them alive for as long as anything built from it."""
    allowed = [_native.EngineKind.__members__[name] for name in engines]
    if residual is not None and not (residual.structure or residual.strata or residual.covariates):
        residual = None  # It depends on the fitted values alone, and there are none yet.
    try:
        return _native.DesignSpec(
            X, list(map(data_of, terms)), basis_numbers, weights, sigma, residual, compression, allowed
        )
    except (TypeError, IndexError) as error:
        raise LmmError(
            f"A Columns or Grouping cannot be read in place: {error}. Give float64 values and int32 codes, "
            "with one for each row, or give plain arrays."
        ) from None


class SubjectCounts(NamedTuple):
    """The degrees of freedom between subjects and within them, and the columns that take the second."""

    between: int
    within: int
    is_within: Mask


class Compiled:
    """What a Design and its Solutions share. It never changes. Unpickling builds it again."""

    is_iterative = False
    _on_other_solver: Compiled | None = None
    is_restored = False  # from a record, and so without `model`
    subject_counts: SubjectCounts | None = None  # if they are known without the rows

    def __init__(
        self,
        X: Columns,
        terms: tuple[Term, ...],
        weights: Floats | None,
        sigma: float | None,
        threads: int | None,
        residual: Residual | None = None,
        compression: Compression | None = None,
        engines: tuple[str, ...] = (),
        conditioning: _native.Conditioning | None = None,
        names: tuple[str, ...] | None = None,
    ) -> None:
        """`engines` names those that may be used, and `conditioning` gives the coordinates of its points."""
        self.compression = compression  # None: the rows are the observations themselves
        self.nobs = X.num_rows if compression is None else compression.num_rows
        self.terms, self.weights, self.sigma, self.threads = terms, aligned(weights), sigma, threads
        self.residual, self.engines, self.conditioning = residual, engines, conditioning
        if residual is not None and engines == ("iterative",):
            raise LmmError(
                "solver='iterative' does not take residual= or residual_cov=. Use solver='direct'."
            )
        self.names = names
        self.threads_for_one_fit = threads or (1 if X.num_rows <= _FEW_ROWS and residual is None else None)
        self.basis_numbers = number_parameters([term.basis for term in terms])
        self._decomposes = any(term.known is not None and data_of(term.known).uses_lapack for term in terms)
        self._build(densified(X) if X.num_rows * X.num_columns <= _SMALL else X)

    def with_weights(self, weights: Floats | None) -> Compiled:
        """It shares the arrays and the compiled structure."""
        other = Compiled.__new__(Compiled)
        vars(other).update(vars(self), weights=weights)
        vars(other).pop("aliasing", None)
        other.refill(self.model)
        return other

    def with_columns(self, X: Columns, terms: tuple[Term, ...]) -> Compiled:
        """Other fixed columns and terms on the same rows."""
        return Compiled(X, terms, self.weights, self.sigma, self.threads, self.residual)

    def with_residual(self, residual: Residual) -> Compiled:
        """The same columns and terms with other residuals."""
        arrays = self.X, self.terms, self.weights
        return Compiled(*arrays, self.sigma, self.threads, residual, engines=self.engines, names=self.names)

    def with_solver(self, solver: str) -> Compiled:
        """The same model, in the same coordinates, on the engine of that solver. `"auto"` keeps its own."""
        if solver == "auto" or (solver == "iterative") == self.is_iterative:
            return self
        if self._on_other_solver is None:
            self._on_other_solver = Compiled(
                *self._arguments(),
                engines=engines_for(solver, self.terms, self.residual),
                conditioning=self.conditioning,
                names=self.names,
            )
        return self._on_other_solver

    def require_direct(self, what: str) -> None:
        """Refuse what needs the exact criterion."""
        if self.is_iterative:
            raise LmmError(
                f"{what} needs the exact criterion, and that of the iterative solver has a Monte Carlo "
                "error. Use Wald intervals, or fit with Control(solver='direct') if that has room."
            )

    @property
    def depends_on_fitted(self) -> bool:
        """Whether the residual variance does. `model` then lacks that, and is only a fit's first round."""
        return self.residual is not None and bool(self.residual.fitted)

    def refill(self, like: _native.Model) -> None:
        """Take the structure of a model that differs only in its weights."""
        with self._limit_while_compiling():
            model = like.with_weights(self.weights, num_threads(self.threads), self._decomposes)
        self.conditioning = model.conditioning_of_factors()
        self._adopt(model)

    def _build(self, X: Columns) -> None:
        self.X = X
        spec = native_spec(
            X,
            self.terms,
            self.basis_numbers,
            self.weights,
            self.sigma,
            self.residual,
            self.compression,
            self.engines,
        )
        self._adopt(self._compile(spec))

    def _compile(self, spec: _native.DesignSpec) -> _native.Model:
        with self._limit_while_compiling():
            return _native.Model(
                spec, num_threads(self.threads_for_one_fit), self.conditioning, self._decomposes
            )

    def _limit_while_compiling(self) -> AbstractContextManager[None]:
        return limit_blas(self.threads) if self._decomposes else _UNLIMITED

    def _adopt(self, model: _native.Model) -> None:
        """Builds again with dense columns if the sparse ones are too close to aliased to be trusted."""
        self.model, self.kept, self.is_iterative = model, model.kept, model.engine == _ITERATIVE
        self._on_other_solver = None
        self.uses_lapack = self._decomposes or (model.dense_order >= _native.lapack_order() and load_lapack())
        if not model.is_imprecise:
            return
        if self.X.num_rows * self.X.num_columns > _MOST_DENSE:
            raise LmmError(
                "Some sparse fixed columns are nearly combinations of the others, and there are too many "
                "rows to check them densely. Centre the covariates that interact with large factors."
            )
        self._build(densified(self.X))

    @property
    def has_known(self) -> bool:
        """Whether the levels of some grouping have a known covariance."""
        return any(term.known is not None for term in self.terms)

    def _arguments(
        self,
    ) -> tuple[
        Columns,
        tuple[Term, ...],
        Floats | None,
        float | None,
        int | None,
        Residual | None,
        Compression | None,
    ]:
        """The constructor's arguments that come before `engines`."""
        return self.X, self.terms, self.weights, self.sigma, self.threads, self.residual, self.compression

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (
            *self._arguments(),
            self.engines,
            self.conditioning,
            self.names,
        )

    def require_rows(self) -> None:
        """Refuse a design that does not hold the observations themselves."""
        if self.compression is not None:
            raise LmmError("This needs the rows, and a model from chunks or from Dask does not keep them.")

    def require_independent_levels(self, what: str) -> None:
        """Refuse what needs the observations, and assumes that rows of different levels are independent."""
        self.require_rows()
        if self.has_known:
            raise LmmError(f"{what} assumes independent levels, so it does not go with known=.")
        for term in self.terms:
            if term.entries.starts is not None:
                raise LmmError(
                    f"{what} needs one level of each grouping in a row, and {term.name!r} has several."
                )

    @property
    def can_gather_levels(self) -> bool:
        """Whether `with_levels` has an answer."""
        return True

    def with_levels(self) -> Compiled:
        """The same model with rows for every level in this process, which here it has already."""
        return self

    def sizes(self) -> list[int]:
        """The number of effects of each term."""
        return [term.num_effects for term in self.terms]

    def aliased(self) -> Mask:
        """As `Design.aliased`."""
        aliased = np.ones(self.X.num_columns, bool)
        aliased[self.kept] = False
        return aliased

    def null_space(self) -> Floats:
        """As `Design.null_space`."""
        return self.model.null_space()

    @cached_property
    def aliasing(self) -> Aliasing:
        """Which combinations of the coefficients are estimable."""
        return Aliasing(self.X, self.null_space(), self.aliased())

    @property
    def num_estimated(self) -> int:
        """The number of covariance parameters, without sigma."""
        return self.model.num_estimated

    def describe_residual(self, theta: Floats) -> Sequence[ArrayLike]:
        """The entries of each of the `ResidualParts`, at some parameters of the residuals."""
        found = self.model.describe_residual(theta)
        return found.within, found.values, found.stratum_variances, found.exponents

    def largest_ratio(self, roots: list[Floats]) -> float:
        """As `Diagnostics.rho`."""
        if self.compression is None:
            return self.model.largest_ratio(roots)
        return largest_ratio(self.compression, roots)

    def call(
        self, y: Floats | None, method: str, threads: int | None = None, name: str = "y"
    ) -> _native.Call:
        """The arguments that every call on a response starts with."""
        threads = num_threads(threads or self.threads)
        return _native.Call(aligned(y), name, _METHODS[method], threads, self.uses_lapack)

    def blas_limit(self, threads: int | None) -> AbstractContextManager[None]:
        """Holds LAPACK to the threads that the caller asked for, or to the default."""
        return limit_blas(threads) if self.uses_lapack else _UNLIMITED


def read_term(compiled: Compiled, term: int) -> int:
    """The checked position of a term."""
    check_count(term, "The position of a term", 0)
    if term >= len(compiled.terms):
        raise LmmError(f"There is no term {term} (counting from 0): the design has {len(compiled.terms)}.")
    return int(term)
