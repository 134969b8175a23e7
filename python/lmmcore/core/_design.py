"""A model's matrices, reduced once and fitted to any number of responses."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import LmmError
from ._columns import Columns, Floats
from ._compiled import Compiled
from ._compression import Compression, check_compression
from ._control import Control
from ._inputs import check_count, choice, read_matrix, read_sigma, read_vector
from ._marginal import Residual
from ._methods import ALGORITHMS, LIKELIHOOD_METHODS, METHODS, require_likelihood
from ._runtime import kernel
from ._solution import Search, Solution
from ._terms import Term

if TYPE_CHECKING:
    # What serves many responses is loaded on first use, to keep the import short.
    from ._hypothesis import Hypothesis
    from ._many import ManyFits
    from ._native import _Options
    from ._responses import Responses

_DEFAULT = Control()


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
        threads: How many threads to use, unless a fit's `Control` says otherwise.
        compression: What the rows stand for, if they come from `compress_rows`.
    """

    __slots__ = ("_compiled",)

    def __init__(
        self,
        X: Any,
        terms: Iterable[Term] = (),
        weights: Any = None,
        *,
        sigma: float | None = None,
        threads: int | None = None,
        compression: Compression | None = None,
        _residual: Residual | None = None,
    ) -> None:
        if threads is not None:
            check_count(threads, "threads", 1)
        sigma = read_sigma(sigma)
        X, listed, weights = read_arrays(X, terms, weights, threads)
        check_compression(compression, weights)
        self._compiled = Compiled(X, listed, weights, sigma, threads, _residual, compression)

    @staticmethod
    def _of(compiled: Compiled) -> Design:
        design = Design.__new__(Design)
        design._compiled = compiled
        return design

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

    def null_space(self) -> Floats:
        """A basis of the vectors v with X v = 0: one for each aliased column, where it is 1."""
        return self._compiled.null_space()

    def with_weights(self, weights: ArrayLike | None) -> Design:
        """The same X and terms with other weights, or with none. This design stays as it is.

        It fits as a new `Design` would, but shares the copies, the level codes and the ordering of the
        equations with this one, so only the cross-products are computed again.
        """
        compiled = self._compiled
        compiled.require_rows()
        return Design._of(compiled.with_weights(_read_weights(weights, self.nobs, compiled.threads)))

    def fit(
        self, y: Any, *, method: str = "reml", algorithm: str = "auto", control: Control | None = None
    ) -> Solution:
        """Estimate the covariances and everything else. `method` and `algorithm` are as in `Model.fit`."""
        return self._fit(self._response(y), method, algorithm, control, "y")

    def _fit(self, y: Floats, method: str, algorithm: str, control: Control | None, name: str) -> Solution:
        """`y` is finite, and nobody changes it meanwhile."""
        method, options, control = self._request(method, algorithm, control)
        compiled = self._compiled
        call = compiled.call(y, method, control.threads, name)
        began = perf_counter()
        with compiled.blas_limit(control.threads or compiled.threads):
            found, search = compiled.model.fit(call, options, _report if control.progress else None)
        report = Search(*search, options[3], control.tolerance, kernel(), perf_counter() - began)
        return Solution(compiled, y, method, found, report)

    def fit_many(
        self,
        Y: Any,
        *,
        method: str = "reml",
        algorithm: str = "auto",
        contrast: Any = None,
        control: Control | None = None,
    ) -> ManyFits:
        """Fit each column of Y, as `fit` would. NaN leaves a row out for that response alone.

        Y is read a block of columns at a time, so it may be a memory map of any real type, or a Dask
        array. `contrast` is a vector or matrix L, with a column for each of X, to test L coef = 0 for every
        response.
        """
        from ._hypothesis import read_contrast
        from ._tasks import fit_matrix

        self._compiled.require_rows()
        hypothesis = None if contrast is None else read_contrast(self._compiled, contrast)
        fit = partial(self._fit_responses, method, algorithm, hypothesis)
        return fit_matrix(fit, Y, (self.nobs,), self._request(method, algorithm, control)[2])

    def _fit_responses(
        self,
        method: str,
        algorithm: str,
        hypothesis: Hypothesis | None,
        responses: Responses,
        control: Control,
    ) -> ManyFits:
        return self._fit_many(responses, responses.count, method, algorithm, control, hypothesis, None)

    def _fit_many(
        self,
        responses: Callable[[slice], Floats],
        count: int,
        method: str,
        algorithm: str,
        control: Control | None,
        hypothesis: Hypothesis | None,
        names: tuple[str, ...] | None,
    ) -> ManyFits:
        from ._batch import fit_responses
        from ._hypothesis import Hypothesis
        from ._many import ManyFits

        method, options, control = self._request(method, algorithm, control)
        compiled = self._compiled
        if hypothesis is not None:
            require_likelihood(method, "The test of a contrast")
        tests = hypothesis or Hypothesis(np.empty((0, compiled.X.num_columns)), np.empty(0))
        wanted = tests if method in LIKELIHOOD_METHODS else None
        batch = fit_responses(compiled, responses, count, method, options, control, tests=wanted)
        return ManyFits(batch, compiled.sizes(), tests, names)

    def _request(self, method: str, algorithm: str, control: Control | None) -> tuple[str, _Options, Control]:
        """The checked method, the optimiser's options as the core takes them, and the control."""
        method, algorithm = choice(method, "method", METHODS), choice(algorithm, "algorithm", ALGORITHMS)
        if control is None:
            control = _DEFAULT
        elif not isinstance(control, Control):
            raise LmmError(f"control must be a Control, such as Control(tolerance=1e-6), not {control!r}.")
        start = [] if control.start is None else self._covariances(control.start, "start")
        limits = (control.tolerance, min(control.max_iterations, 2**31 - 1))
        if method == "henderson3" and limits != (_DEFAULT.tolerance, _DEFAULT.max_iterations):
            raise LmmError(
                "Henderson's method III has a closed form, so tolerance and max_iterations do not apply. "
                "Leave them out of the Control."
            )
        return method, (*limits, start, algorithm), control

    def solve(self, y: Any, covariances: Any, *, method: str = "reml") -> Solution:
        """The solution of Henderson's equations at given covariances."""
        y, method = self._response(y), choice(method, "method", LIKELIHOOD_METHODS)
        call = self._compiled.call(y, method)
        began = perf_counter()
        with self._compiled.blas_limit(self._compiled.threads):
            found = self._compiled.model.solve(call, self._covariances(covariances))
        seconds = perf_counter() - began
        search = Search(
            "not_optimised", False, math.nan, 0, 1, [], [], {}, "auto", math.nan, kernel(), seconds
        )
        return Solution(self._compiled, y, method, found, search)

    def criterion(self, y: Any, covariances: Any, *, method: str = "reml") -> float:
        """The REML criterion, or the deviance for ML, at given covariances."""
        return self.solve(y, covariances, method=method).criterion

    def score(self, y: Any, covariances: Any, *, method: str = "reml") -> Floats:
        """The criterion's gradient in the parameters. It is exact at singular covariances too."""
        return self._differentiate(y, covariances, method, "score").ravel()

    def information(
        self, y: Any, covariances: Any, *, method: str = "reml", kind: str = "expected"
    ) -> Floats:
        """The criterion's Hessian in the parameters, which is twice the log-likelihood's information.

        `kind` is `"expected"`, `"observed"` or `"average"`. In large designs with several groupings the
        first two come from differences of exact traces, and are good to about seven digits.
        """
        return self._differentiate(
            y, covariances, method, choice(kind, "kind", ("expected", "observed", "average"))
        )

    def __repr__(self) -> str:
        return f"<Design of {self.nobs:,} rows, rank {self.rank}, terms {list(self._compiled.terms)}>"

    def _differentiate(self, y: Any, covariances: Any, method: str, kind: str) -> Floats:
        call = self._compiled.call(self._response(y), choice(method, "method", LIKELIHOOD_METHODS))
        with self._compiled.blas_limit(self._compiled.threads):
            return self._compiled.model.differentiate(call, self._covariances(covariances), kind)

    def _response(self, y: Any) -> Floats:
        return read_vector(y, "y", self._compiled.X.num_rows, self._compiled.threads)

    def _covariances(self, given: Any, name: str = "covariances") -> list[Floats]:
        terms = self._compiled.terms
        is_list = hasattr(given, "__len__") and not isinstance(given, str | Mapping) and np.iterable(given)
        if not is_list or len(given) != len(terms):
            raise LmmError(
                f"{name} must be a list with a covariance matrix for each of the {len(terms)} terms."
            )
        return [term._read_covariance(matrix) for term, matrix in zip(terms, given, strict=True)]


def read_arrays(
    X: Any, terms: Iterable[Term], weights: ArrayLike | None, threads: int | None
) -> tuple[Columns, tuple[Term, ...], Floats | None]:
    """Checked copies of a design's first three arguments."""
    columns = read_matrix(X, "X", threads)
    listed = tuple(terms) if np.iterable(terms) else None
    if listed is None or not all(isinstance(term, Term) for term in listed):
        raise LmmError("terms must be a list of Term objects, such as [Term(groups)].")
    for term in listed:
        if (num_rows := term._Z.num_rows) != columns.num_rows:
            raise LmmError(f"The term {term.name!r} has {num_rows} rows, but X has {columns.num_rows}.")
    return columns, listed, _read_weights(weights, columns.num_rows, threads)


def _read_weights(given: ArrayLike | None, num_rows: int, threads: int | None) -> Floats | None:
    if given is None:
        return None
    weights = read_vector(given, "weights", num_rows, threads)
    if weights.min(initial=1) <= 0:
        raise LmmError(
            f"The weight of row {weights.argmin()} is {weights.min():g}. Weights must be positive: "
            "drop the rows that should not count."
        )
    return weights


def _report(iteration: int, criterion: float, gain: float) -> None:
    predicted = "" if math.isnan(gain) else f"  predicted gain {gain:.2e}"
    print(f"step {iteration:3d}  criterion {criterion:.6f}{predicted}", file=sys.stderr, flush=True)
