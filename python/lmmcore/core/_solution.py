"""The result of a fit, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import LmmError
from ._columns import Floats, frozen
from ._compiled import Compiled
from ._runtime import num_threads
from ._variability import Variability

if TYPE_CHECKING:
    from ._native import _Solution


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How the optimiser ended.

    Attributes:
        iterations: The steps from the start that won.
        evaluations: The evaluations of the criterion, from all starts.
        stop: Why it ended. Converged: `"tolerance"`, `"rounding_floor"` (the gap is below the
            criterion's rounding error), `"no_parameters"`. Not converged: `"max_iterations"`,
            `"no_descent"`, and `"not_optimised"` for a solution at given covariances.
        gap: The gain that one more step was predicted to make.
        tolerance: What the gap was held against.
        ranks: The rank of each covariance.
        rho: The largest ratio, over the rows, of the random effects' variance to the residual's at weight 1.
            It is NaN for a fit from chunks that has more than one column of random slopes.
        kernel: The vector instructions used.
        seconds: The time from the response to the estimates, without setting the design up.
        optima: The criterion at each distinct local optimum found, the best first.
        unidentified: The terms whose parameters could take other values and fit as well.
    """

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


class Search(NamedTuple):
    """What the optimiser reports."""

    stop: str
    converged: bool
    gap: float
    iterations: int
    evaluations: int
    optima: list[float]
    unidentified: list[int]
    tolerance: float
    kernel: str
    seconds: float


class Solution:
    """Estimates from `Design.fit` or `Design.solve`. Lists are by term, and arrays are read-only."""

    def __init__(self, compiled: Compiled, y: Floats, method: str, found: _Solution, search: Search) -> None:
        self._compiled, self._y, self._method, self._search = compiled, y, method, search
        self._coef, self._vcov, self._sigma, self._criterion = found[:4]
        self._roots, self._conditioned, self._modes, self._point = found[4:]
        if self.rank < len(self._coef):
            aliased = np.ones(len(self._coef), bool)
            aliased[compiled.kept] = False
            self._coef[aliased] = self._vcov[aliased] = self._vcov[:, aliased] = np.nan

    @property
    def method(self) -> str:
        """`"reml"` or `"ml"`."""
        return self._method

    @property
    def coef(self) -> Floats:
        """The fixed effects; NaN for an aliased column."""
        return frozen(self._coef)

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
        """The REML criterion, or the deviance for ML."""
        return self._criterion

    @property
    def cov_re(self) -> list[Floats]:
        """The covariance of each term's effects. Divide by `sigma**2` for the relative one."""
        return [frozen(self._sigma**2 * (root @ root.T)) for root in self._roots]

    @property
    def ranef(self) -> list[Floats]:
        """The conditional modes: levels x effects, in the order of `Term.levels`."""
        return [frozen(modes) for modes in self._modes]

    @property
    def ranef_cov(self) -> list[Floats]:
        """The covariances of the effects given the data and the fixed effects: levels x effects x effects."""
        return [self._joint_ranef_cov([term]) for term in range(len(self._roots))]

    def _joint_ranef_cov(self, terms: Sequence[int]) -> Floats:
        """The same for several terms on one grouping, side by side."""
        compiled = self._compiled
        with compiled.blas_limit(compiled.threads):
            blocks = compiled.model.conditional_covariances(
                self._roots, self._conditioned, terms, num_threads(compiled.threads), compiled.uses_lapack
            )
        size = sum(len(self._roots[term]) for term in terms)
        return frozen(self._sigma**2 * blocks.T.reshape(-1, size, size))

    @property
    def fitted(self) -> Floats:
        """X coef, plus each term's Z times its modes."""
        return frozen(self._fitted)

    @cached_property
    def _fitted(self) -> Floats:
        if self._compiled.compression is not None:
            raise LmmError("This needs the rows, and a model from chunks or from Dask does not keep them.")
        fitted = self._compiled.X.times(np.where(np.isnan(self._coef), 0.0, self._coef))
        for term, modes in zip(self._compiled.terms, self._modes, strict=True):
            fitted += term._Z.times_by_level(modes, term._grouping.codes)
        return fitted

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._compiled.nobs

    @property
    def rank(self) -> int:
        """The number of fixed effects that were estimated."""
        return len(self._compiled.kept)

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
        """Whether a term's covariance is rank deficient, whatever the units."""
        return any(root.shape[1] < root.shape[0] for root in self._roots)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How the optimiser ended."""
        ratio = self._compiled.largest_ratio(self._roots)
        reported = self._search._asdict()
        del reported["converged"]
        reported.update(optima=tuple(self._search.optima), unidentified=tuple(self._search.unidentified))
        return Diagnostics(ranks=tuple(root.shape[1] for root in self._roots), rho=ratio, **reported)

    @cached_property
    def _variability(self) -> Variability:
        return Variability(self._compiled, self._y, self._method, self._point, self._sigma)

    def __repr__(self) -> str:
        return f"<Solution by {self._method}: criterion {self._criterion:.4f}, {self._search.stop}>"
