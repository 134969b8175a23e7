"""A model's matrices, reduced once and fitted to any number of responses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.checks import check_count, choice, read_sigma
from .._common.keywords import refuses_unknown
from .._common.methods import LIKELIHOOD_METHODS, SOLVERS
from .._common.sharing import data_of
from .._common.types import Floats, Mask, MatrixLike, Names, Seed, Sliceable, frozen
from .._errors import LmmError
from . import _native
from ._compiled import Compiled, engines_for
from ._control import Control
from ._diagnostics import Search
from ._fitting import fit_response, read_request
from ._inference.estimable import is_estimable, read_contrasts
from ._input.columns import Columns
from ._input.grouping import Grouping
from ._input.reading import read_matrix, read_vector, read_weights
from ._input.residual import Residual
from ._input.residual_checks import check_residual, require_estimable, with_known_variances
from ._input.terms import Term, read_covariances
from ._shards.compression import Compression, check_compression
from ._solution import Solution
from ._solution_data import SolutionData

if TYPE_CHECKING:
    # What serves many responses is loaded on first use, to keep the import short.
    from ._batches.extras import NamedTests
    from ._batches.many import ManyFits
    from ._batches.replicates import Replicates
    from ._batches.simulation import Draws
    from ._intervals.parameters import Parameter


@refuses_unknown
class Design:
    """y = X coef + the terms' effects + a residual of variance sigma^2 / weights.

    It copies its arrays and never changes, so several threads may use one. It gives no warnings: read
    `aliased`, and the solution's `converged`, `singular` and `diagnostics`.

    `covariances`, in its methods, is a list with each term's covariance relative to sigma^2. The
    parameters are their entries, term after term: the lower triangle by column for `"us"`, the
    diagonal for `"diag"`, and the one variance with `hom`. `"ar1"`, `"toep"` and `"cs"` have the one
    variance or each standard deviation, and then the correlations; but with `hom`, `"toep"` has its
    covariances by lag, and `"cs"` its eigenvalues, along the ones and across them. The
    parameters of all bases come last. The fixed effects are profiled out, and so is sigma unless it is
    known.

    Args:
        X: The fixed effects' columns, as an array or a SciPy sparse matrix. Add the intercept yourself.
        terms: The random terms; there may be none.
        weights: Positive precision weights.
        sigma: The residual standard deviation, if it is known.
        residual: The residuals' correlation and variances. By default they are independent and alike.
        names: What messages and `ManyFits.names` call the columns of X.
        threads: How many threads to use, unless a fit's `Control` says otherwise.
        compression: What the rows stand for, if they come from `compress_rows`.
        solver: As in `Control`: the one to prepare for, and to use unless a fit's `Control` names the other.
    """

    __slots__ = ("_compiled",)
    _compiled: Compiled

    def __init__(
        self,
        X: MatrixLike | Columns,
        terms: Iterable[Term] = (),
        weights: ArrayLike | Columns | None = None,
        *,
        sigma: float | None = None,
        residual: Residual | None = None,
        names: Sequence[str] | None = None,
        threads: int | None = None,
        compression: Compression | None = None,
        solver: str = "auto",
    ) -> None:
        if isinstance(X, Compiled):  # from within the core
            self._compiled = X
            return
        if threads is not None:
            check_count(threads, "threads", 1)
        sigma = read_sigma(sigma)
        X, listed, weights = read_arrays(X, terms, weights, threads)
        check_compression(compression, weights)
        if residual is not None:
            check_residual(residual, X.num_rows)
            require_estimable(residual)
            if compression is not None and residual.fitted:
                raise LmmError(
                    "A variance that depends on the fitted values needs the rows. Leave out compression."
                )
            weights = with_known_variances(weights, residual)
        engines = () if solver == "auto" else engines_for(choice(solver, "solver", SOLVERS), listed, residual)
        self._compiled = Compiled(
            X, listed, weights, sigma, threads, residual, compression, engines, names=read_names(names, X)
        )

    @property
    def X(self) -> Columns:
        """The fixed effects' columns."""
        return self._compiled.X

    @property
    def terms(self) -> tuple[Term, ...]:
        """The random terms."""
        return self._compiled.terms

    @property
    def weights(self) -> Floats | None:
        """The precision weights, or None. They are divided by the variances of a `Residual`'s `cov`."""
        weights = self._compiled.weights
        return None if weights is None else frozen(weights.view())

    @property
    def sigma(self) -> float | None:
        """The residual standard deviation, or None if it is estimated."""
        return self._compiled.sigma

    @property
    def residual(self) -> Residual | None:
        """The residuals' structure, or None."""
        return self._compiled.residual

    @property
    def threads(self) -> int | None:
        """The number of threads that was asked for, or None."""
        return self._compiled.threads

    @property
    def solver(self) -> str:
        """`"direct"` or `"iterative"`: the one that is used unless a fit's `Control` names the other."""
        return "iterative" if self._compiled.is_iterative else "direct"

    @property
    def has_rows(self) -> bool:
        """False for compressed rows and for shards. `X`, `terms`, `weights` and `residual` then hold
        rows that only have the cross-products of the observations. What needs more is refused.
        """
        return self._compiled.compression is None

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._compiled.nobs

    @property
    def rank(self) -> int:
        """The rank of X."""
        return len(self._compiled.kept)

    @property
    def aliased(self) -> NDArray[np.bool_]:
        """For each column of X, whether it is a combination of earlier ones."""
        return self._compiled.aliased()

    def null_space(self, *, exact_zeros: bool = False) -> Floats:
        """A basis of the vectors v with X v = 0: one for each aliased column, where it is 1.

        With `exact_zeros`, a column that takes no part in a dependence has 0 in place of rounding error.
        """
        return self._compiled.aliasing.null_space.copy() if exact_zeros else self._compiled.null_space()

    def is_estimable(self, L: ArrayLike | Columns) -> Mask:
        """For each row of L, whether the data determine L coef in spite of the aliased columns.

        `Columns` are taken for rows of data, and are allowed the rounding error that those of X have.
        """
        if not isinstance(L, Columns):
            return is_estimable(self._compiled, read_contrasts(self._compiled, L, "L"))
        if L.num_columns != self.X.num_columns:
            raise LmmError(f"L has {L.num_columns} columns, but X has {self.X.num_columns}.")
        return self._compiled.aliasing.has_estimable_rows(L)

    def with_weights(self, weights: ArrayLike | None) -> Design:
        """The same X and terms with other weights, or with none. This design stays as it is.

        It fits as a new `Design` would, but shares the copies, the level codes and the ordering of the
        equations with this one, so only the cross-products are computed again.
        """
        compiled = self._compiled
        compiled.require_rows()
        checked = read_weights(weights, self.nobs, compiled.threads)
        return Design(compiled.with_weights(with_known_variances(checked, compiled.residual)))

    def fit(
        self,
        y: ArrayLike | Columns,
        *,
        method: str = "reml",
        algorithm: str = "auto",
        control: Control | None = None,
        name: str = "y",
    ) -> Solution:
        """Estimate the covariances and everything else.

        `method` and `algorithm` are as in `Model.fit`, and `name` is what messages call the response.
        """
        y, request = (
            self._response(y),
            read_request(self._compiled, method, algorithm, control, may_sample=True),
        )
        compiled = self._compiled.with_solver(request.control.solver)
        if compiled.depends_on_fitted:
            from ._fixed_point import find_fixed_point

            return Solution(find_fixed_point(compiled, y, request, str(name)).solution)
        return Solution(fit_response(compiled, y, request, str(name)))

    def fit_many(
        self,
        Y: Sliceable | ArrayLike,
        *,
        method: str = "reml",
        algorithm: str = "auto",
        contrast: ArrayLike | None = None,
        values: ArrayLike | None = None,
        rows: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        weights: Sliceable | ArrayLike | None = None,
        tests: NamedTests | None = None,
        df: str = "satterthwaite",
        keep: Names = (),
        control: Control | None = None,
    ) -> ManyFits:
        """Fit each column of Y, as `fit` would. NaN leaves a row out for that response alone.

        Args:
            Y: It is read a block of columns at a time, so it may be a memory map of any real type, or a Dask
                array.
            method: As in `fit`.
            algorithm: As in `fit`.
            contrast: A vector or matrix L, with a column for each of X, to test L coef = `values` for every
                response.
            values: One number, or one for each row of L; by default 0.
            rows: A mask of the design's rows among those of a longer table. Y may then have either number.
            offset: A value for each of the design's rows, which is subtracted from every response.
            weights: As in `Model.fit_many`.
            tests: More hypotheses, by name. Each is an L, or the pair `(L, values)`.
            df: As in `Model.fit_many`.
            keep: As in `Model.fit_many`.
            control: The optimiser's settings, for every response.
        """
        from ._batches.by_blocks import fit_matrix, read_responses
        from ._batches.extras import read_extras, read_tests
        from ._batches.many import ManyData, ManyFits, label_terms

        compiled = self._compiled
        request = read_request(compiled, method, algorithm, control)
        compiled.require_rows()
        hypotheses = read_tests(compiled, contrast, values, tests)
        extras = read_extras(compiled, request.method, hypotheses.values(), df, keep)
        responses, own_weights = read_responses(Y, weights)
        batch = fit_matrix(compiled, responses, own_weights, request, extras, rows, offset)
        ranks = {name: len(hypothesis.L) for name, hypothesis in hypotheses.items()}
        return ManyFits(
            ManyData(batch, compiled.names, label_terms(compiled), responses.labels, ranks, extras.keep)
        )

    def refit(
        self,
        draws: Draws,
        *,
        method: str = "reml",
        offset: ArrayLike | None = None,
        control: Control | None = None,
        with_rho: bool = False,
    ) -> Replicates:
        """Fit the responses of `Solution.simulate`, less any `offset`. They may come from another design.

        `with_rho` finds the parameter `"rho"` too, which takes another pass over the rows.
        """
        from ._batches.replicates import refit_draws

        request = read_request(self._compiled, method, "auto", control)
        return refit_draws(self._compiled, draws, request, offset, with_rho)

    def refit_clusters(
        self,
        y: ArrayLike | Columns,
        clusters: ArrayLike | Grouping,
        n: int,
        *,
        seed: Seed = None,
        method: str = "reml",
        control: Control | None = None,
    ) -> Replicates:
        """Fit `n` resamples of whole clusters, given by a label for each row.

        A grouping that is nested in the clusters gets new levels in each draw, and any other keeps its own.
        """
        from ._batches.replicates import refit_clusters

        request = read_request(self._compiled, method, "auto", control)
        return refit_clusters(self._compiled, self._response(y), clusters, n, seed, request)

    def deletion_changes(
        self,
        solution: Solution,
        clusters: ArrayLike | Grouping,
        parameters: Sequence[Parameter],
        *,
        refit: bool = True,
        control: Control | None = None,
    ) -> tuple[Floats, NDArray[np.str_]]:
        """The estimates without each cluster less those with it (clusters x parameters), and its status.

        Args:
            solution: One of this design.
            clusters: A label for each row. The results are in ascending order of the labels.
            parameters: Those to report. A cluster whose status, as in `ManyFits`, is not `"ok"` has NaN.
            refit: False holds the covariances, and takes one pass over the rows. The clusters must then be
                independent, and the parameters fixed effects.
            control: The refits' settings.
        """
        from ._batches.deletion import changes_at_fixed_covariances, deletion_changes

        if (
            not isinstance(solution, Solution)
            or data_of(solution).compiled.terms is not self.terms
            or solution.nobs != self.nobs
        ):
            raise LmmError("solution must come from this design's fit.")
        if not isinstance(refit, bool | np.bool_):
            raise LmmError(f"refit must be True or False, not {refit!r}.")
        if refit:
            return deletion_changes(data_of(solution), self._compiled, clusters, parameters, control)
        if control is not None:
            raise LmmError("control is for the refits, and refit=False makes none.")
        return changes_at_fixed_covariances(data_of(solution), clusters, parameters)

    def solve(
        self, y: ArrayLike | Columns, covariances: Iterable[ArrayLike], *, method: str = "reml"
    ) -> Solution:
        """The solution of Henderson's equations at given covariances."""
        y, method = self._response(y), choice(method, "method", LIKELIHOOD_METHODS)
        call = self._compiled.call(y, method)
        began = perf_counter()
        with self._compiled.blas_limit(self._compiled.threads):
            fit = self._compiled.model.solve(call, self._covariances(covariances))
        search = Search(fit, "auto", math.nan, perf_counter() - began, self._compiled.is_iterative)
        return Solution(SolutionData(self._compiled, y, method, fit.solution, search))

    def criterion(
        self, y: ArrayLike | Columns, covariances: Iterable[ArrayLike], *, method: str = "reml"
    ) -> float:
        """The REML criterion, or the deviance for ML, at given covariances.

        The iterative solver samples it. `solve` gives it with its error, `diagnostics.criterion_error`.
        """
        return self.solve(y, covariances, method=method).criterion

    def score(
        self, y: ArrayLike | Columns, covariances: Iterable[ArrayLike], *, method: str = "reml"
    ) -> Floats:
        """The criterion's gradient in the parameters. It is exact at singular covariances too.

        The iterative solver samples its traces, with 16 probes.
        """
        return self._differentiate(y, covariances, method, "score").ravel()

    def information(
        self,
        y: ArrayLike | Columns,
        covariances: Iterable[ArrayLike],
        *,
        method: str = "reml",
        kind: str = "expected",
    ) -> Floats:
        """The criterion's Hessian in the parameters, which is twice the log-likelihood's information.

        `kind` is `"expected"`, `"observed"` or `"average"`. In large designs with several groupings the
        first two come from differences of exact traces, and are good to about seven digits. The iterative
        solver samples them.
        """
        return self._differentiate(
            y, covariances, method, choice(kind, "kind", ("expected", "observed", "average"))
        )

    def __repr__(self) -> str:
        return f"<Design of {self.nobs:,} rows, rank {self.rank}, terms {list(self._compiled.terms)}>"

    def _differentiate(
        self, y: ArrayLike | Columns, covariances: Iterable[ArrayLike], method: str, kind: str
    ) -> Floats:
        compiled = self._compiled
        call = compiled.call(self._response(y), choice(method, "method", LIKELIHOOD_METHODS))
        at = self._covariances(covariances)
        with compiled.blas_limit(compiled.threads):
            return compiled.model.differentiate(call, at, _native.Derivative.__members__[kind])

    def _covariances(self, covariances: Iterable[ArrayLike]) -> list[Floats]:
        if self._compiled.depends_on_fitted:
            raise LmmError("A residual variance that depends on the fitted values is only found by fit.")
        return read_covariances(self._compiled.terms, covariances)

    def _response(self, y: ArrayLike | Columns) -> Floats:
        return read_vector(y, "y", self._compiled.X.num_rows, self._compiled.threads)


def read_arrays(
    X: MatrixLike | Columns, terms: Iterable[Term], weights: ArrayLike | Columns | None, threads: int | None
) -> tuple[Columns, tuple[Term, ...], Floats | None]:
    """Checked copies of a design's first three arguments."""
    columns = read_matrix(X, "X", threads)
    listed = tuple(terms) if np.iterable(terms) else None
    if listed is None or not all(isinstance(term, Term) for term in listed):
        raise LmmError("terms must be a list of Term objects, such as [Term(groups)].")
    for term in listed:
        if (num_rows := term.num_rows) != columns.num_rows:
            raise LmmError(f"The term {term.name!r} has {num_rows} rows, but X has {columns.num_rows}.")
    return columns, listed, read_weights(weights, columns.num_rows, threads)


def read_names(names: Sequence[str] | None, X: Columns) -> tuple[str, ...] | None:
    """Those of X's columns."""
    if names is None:
        return None
    listed = tuple(names) if hasattr(names, "__iter__") and not isinstance(names, str) else ()
    if len(listed) != X.num_columns:
        raise LmmError(f"names must be a list with a name for each of the {X.num_columns} columns of X.")
    return listed
