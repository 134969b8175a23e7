"""The result of a fit, as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import LmmError
from ._basis import stacked
from ._columns import Columns, Floats, frozen
from ._compiled import Compiled
from ._inputs import read_vectors
from ._methods import read_findings, read_history, require_likelihood
from ._runtime import num_threads
from ._variability import Variability

if TYPE_CHECKING:
    from ._native import _Solution


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How the optimiser ended.

    Attributes:
        algorithm: The one that was asked for.
        iterations: The steps from the start that won.
        evaluations: The evaluations of the criterion, from all starts.
        stop: Why it ended. Converged: `"tolerance"`, `"rounding_floor"` (the gap is below the
            criterion's rounding error), `"no_parameters"`, `"closed_form"`. Not converged:
            `"max_iterations"`, `"no_descent"`, `"saturated"` (the effects leave no residual variance),
            `"residual_limit"` (a parameter of `residual=` is at the end of its range), `"not_optimised"` for
            a solution at given covariances, and, from the algorithms of 3S, `"rank_deficient"` and
            `"effects_absent"`.
        gap: The gain that one more step was predicted to make.
        tolerance: What the gap was held against.
        ranks: The rank of each covariance.
        rho: The largest ratio, over the rows, of the random effects' variance to the residual's at weight 1.
            It is NaN for a fit from chunks that has more than one column of random slopes.
        kernel: The vector instructions used.
        seconds: The time from the response to the estimates, without setting the design up.
        optima: The criterion at each distinct local optimum found, the best first.
        unidentified: The terms whose parameters could take other values and fit as well.
        notes: The findings that hold. For 3S and its algorithms: `"fixed_rank_deficient"`,
            `"rank_deficient"`, `"effects_absent"` (rho is at most 0.01) and `"coef_at_ols"` (the fixed
            effects never left least squares). For Henderson III: `"negative_variance"`.
        keep: With the note `"rank_deficient"`, each term's effects to keep, as many as its covariance's
            rank; otherwise None.
        raw_variances: For Henderson III, each term's variances before truncation at zero; otherwise None.
    """

    algorithm: str
    iterations: int
    evaluations: int
    stop: str
    gap: float
    tolerance: float
    ranks: Any
    rho: float
    kernel: str
    seconds: float
    optima: tuple[float, ...]
    unidentified: tuple[Any, ...]
    notes: tuple[str, ...]
    keep: Any
    raw_variances: Any


class Search(NamedTuple):
    """What the optimiser reports."""

    stop: str
    converged: bool
    gap: float
    iterations: int
    evaluations: int
    optima: list[float]
    unidentified: list[int]
    details: dict[str, Floats]
    algorithm: str
    tolerance: float
    kernel: str
    seconds: float


class Solution:
    """Estimates from `Design.fit` or `Design.solve`. Lists are by term, and arrays are read-only."""

    def __init__(self, compiled: Compiled, y: Floats, method: str, found: _Solution, search: Search) -> None:
        self._compiled, self._y, self._method, self._search = compiled, y, method, search
        self._coef, self._vcov, self._sigma, self._criterion = found[:4]
        self._roots, self._conditioned, self._found_modes, self._point = found[4:]
        if self.rank < len(self._coef):
            aliased = compiled.aliased()
            self._coef[aliased] = self._vcov[aliased] = self._vcov[:, aliased] = np.nan
        self._require_in_range()

    def _require_in_range(self) -> None:
        """The core works on scaled columns, so it finds variances that a double cannot hold."""
        for column, variance in enumerate(self._vcov.diagonal().tolist()):
            if 0 <= variance < 1e-310 or variance == np.inf:
                raise CoefficientRangeError(column)
        for term, root in zip(self._compiled.terms, self._roots, strict=True):
            sds = [sd for row in root.tolist() if (sd := math.hypot(*row))]
            if sds and (max(sds) * max(self._sigma, 1) > 1e153 or min(sds) * self._sigma < 1e-155):
                raise LmmError(_out_of_range(f"a random effect of {term.name!r}"))

    @property
    def method(self) -> str:
        """`"reml"`, `"ml"`, `"3s"` or `"henderson3"`."""
        return self._method

    @property
    def coef(self) -> Floats:
        """The fixed effects; NaN for an aliased column."""
        return frozen(self._coef)

    @property
    def _effective_coef(self) -> Floats:
        """With 0 for an aliased column, which gives every estimable combination its value."""
        return np.where(np.isnan(self._coef), 0.0, self._coef)

    def _fixed_part(self, X: Columns | None = None) -> Floats:
        """X coef, by default on the fitted rows."""
        return (X or self._compiled.X).times(self._effective_coef)

    @property
    def vcov(self) -> Floats:
        """The covariance of the fixed effects."""
        return frozen(self._vcov)

    @property
    def se(self) -> Floats:
        """The standard errors of the fixed effects."""
        return frozen(np.sqrt(self._vcov.diagonal()))

    @property
    def sigma(self) -> float:
        """The residual standard deviation, at weight 1."""
        return self._sigma

    @property
    def criterion(self) -> float:
        """The REML criterion, or the deviance for ML. NaN for a method without a likelihood."""
        return self._criterion

    @property
    def cov_re(self) -> list[Floats]:
        """The covariance of each term's effects. Divide by `sigma**2` for the relative one."""
        return [frozen(self._sigma**2 * (root @ root.T)) for root in self._roots]

    @property
    def theta(self) -> dict[Any, float]:
        """The parameters of the terms' bases, by name, on the scale of `cov_re`."""
        terms, numbers = self._compiled.terms, self._compiled.basis_numbers
        if not numbers:
            return {}
        # The core holds them in units of its own, but a zero is a zero.
        columns = stacked([term._basis for term in terms], numbers) * (self._point[-1][0] != 0)
        sizes = np.abs(columns).max(axis=0, initial=1e-300)
        entries = [cov.ravel() for cov, term in zip(self.cov_re, terms, strict=True) if term._basis]
        values = np.linalg.lstsq(columns / sizes, np.concatenate(entries), rcond=None)[0] / sizes
        return dict(zip(numbers, np.where(columns.any(axis=0), values, 0.0).tolist(), strict=True))

    @property
    def ranef(self) -> list[Floats]:
        """The conditional modes: levels x effects, in the order of `Term.levels`."""
        return [frozen(modes) for modes in self._modes]

    @cached_property
    def _modes(self) -> list[Floats]:
        """Shards give theirs only when they are read."""
        if len(self._found_modes) == len(self._roots):
            return self._found_modes
        call = self._compiled.call(self._y, "ml")
        return self._compiled.model.conditional_modes(call, self._roots, self._conditioned, self._point)

    @property
    def ranef_cov(self) -> list[Floats]:
        """The covariances of the effects given the data and the fixed effects: levels x effects x effects."""
        return [self._joint_ranef_cov([term]) for term in range(len(self._roots))]

    def _joint_ranef_cov(self, terms: Sequence[int]) -> Floats:
        """The same for several terms on one grouping, side by side."""
        compiled = self._compiled
        with compiled.blas_limit(compiled.threads):
            blocks = compiled.model.conditional_covariances(
                self._roots,
                self._conditioned,
                self._point,
                terms,
                num_threads(compiled.threads),
                compiled.uses_lapack,
            )
        size = sum(len(self._roots[term]) for term in terms)
        return frozen(self._sigma**2 * blocks.T.reshape(-1, size, size))

    @property
    def fitted(self) -> Floats:
        """X coef, plus each term's Z times its modes."""
        return frozen(self._fitted)

    @cached_property
    def _fitted(self) -> Floats:
        self._compiled.require_rows()
        fitted = self._fixed_part()
        for term, modes in zip(self._compiled.terms, self._modes, strict=True):
            fitted += term._Z.times_by_level(modes, term._grouping.codes)
        return fitted

    def project(self, M: ArrayLike) -> Floats:
        """P M, where P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1 and V is the estimated covariance of y.

        M is a vector, or a dense or SciPy sparse matrix, with a row for each observation. The result is
        dense, and has its shape. V is factorised once for all columns, and P is never formed.
        """
        compiled = self._compiled
        compiled.require_rows()
        vectors = read_vectors(M, "M", self.nobs)
        with compiled.blas_limit(compiled.threads):
            compiled.model.project(compiled.call(None, "ml"), self._point, np.atleast_2d(vectors))
        with np.errstate(over="ignore"):
            vectors /= self._sigma**2
        if not np.isfinite(vectors).all():
            raise LmmError("P M is beyond the range of double precision. Rescale M or the response.")
        return vectors.T

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._compiled.nobs

    @property
    def rank(self) -> int:
        """The number of fixed effects that were estimated."""
        return len(self._compiled.kept)

    @property
    def aliased(self) -> NDArray[np.bool_]:
        """For each column of X, whether it is a combination of earlier ones."""
        return self._compiled.aliased()

    @property
    def num_parameters(self) -> int:
        """The count that AIC uses: fixed effects, covariance parameters, and sigma unless it is known."""
        return self.rank + self._compiled.num_covariance_parameters + (self._compiled.sigma is None)

    @property
    def converged(self) -> bool:
        """Whether the first-order condition holds at the estimate."""
        return self._search.converged

    @property
    def singular(self) -> bool:
        """Whether the covariance of a term or of the residuals is rank deficient, whatever the units."""
        of_residuals = not self._search.details.keys().isdisjoint(("no_residual", "singular_residual"))
        return of_residuals or any(root.shape[1] < root.shape[0] for root in self._roots)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How the optimiser ended."""
        ratio = self._compiled.largest_ratio(self._roots)
        reported = self._search._asdict()
        del reported["converged"]
        sizes, is_aliased = [len(root) for root in self._roots], self.rank < len(self._coef)
        reported |= read_findings(
            reported.pop("details"), self._method, self._search.algorithm, sizes, is_aliased
        )
        reported.update(optima=tuple(self._search.optima), unidentified=tuple(self._search.unidentified))
        return Diagnostics(ranks=tuple(root.shape[1] for root in self._roots), rho=ratio, **reported)

    @property
    def history(self) -> dict[str, Any]:
        """The columns of `Fit.history`. `"cov_re"`, if there, is by term: steps x effects x effects."""
        sizes = [len(root) for root in self._roots]
        columns, covariances = read_history(self._search.details, self._method, sizes)
        return {**columns, "cov_re": covariances} if covariances else columns

    @cached_property
    def _variability(self) -> Variability:
        require_likelihood(self._method, "The sampling covariance of the variance parameters")
        return Variability(self._compiled, self._y, self._method, self._point, self._sigma)

    def __repr__(self) -> str:
        criterion = "" if np.isnan(self._criterion) else f"criterion {self._criterion:.4f}, "
        return f"<Solution by {self._method}: {criterion}{self._search.stop}>"


class CoefficientRangeError(LmmError):
    """The core knows a fixed column by its position. A caller that has names raises `named` instead."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column

    def __str__(self) -> str:
        return _out_of_range(f"the coefficient of fixed column {self.column} (counting from 0)")

    def named(self, names: Sequence[str]) -> LmmError:
        return LmmError(_out_of_range(f"the coefficient of {names[self.column]!r}"))


def _out_of_range(what: str) -> str:
    return (
        f"The variance of {what} is beyond the range of double precision. Rescale its column or the response."
    )
