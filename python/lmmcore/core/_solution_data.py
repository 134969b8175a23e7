"""What the compiled core found for one response. `Solution` shows it, and all inference starts from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._common.methods import require_likelihood
from .._common.types import Floats
from .._errors import LmmError
from . import _native
from ._compiled import Compiled
from ._diagnostics import Search
from ._inference.variability import Variability
from ._runtime import num_threads

# A variance outside these has lost digits, or would in the products that it enters.
_LEAST_VARIANCE, LEAST_SD, MOST_SD = 1e-310, 1e-155, 1e153


class SolutionData:
    """Lists are by term. `roots` are as `Solution.relative_roots`."""

    def __init__(
        self, compiled: Compiled, y: Floats, method: str, found: _native.Solution, search: Search
    ) -> None:
        self.compiled, self.y, self.method, self.search = compiled, y, method, search
        self.coef, self.vcov = found.coef, found.vcov
        self.sigma, self.criterion = found.sigma, found.criterion
        self.roots, self._found = found.roots, found
        self.nobs, self.rank = compiled.nobs, len(compiled.kept)
        if self.rank < len(self.coef):
            aliased = compiled.aliased()
            self.coef[aliased] = self.vcov[aliased] = self.vcov[:, aliased] = np.nan
        self._require_in_range()

    def _require_in_range(self) -> None:
        """The core works on scaled columns, so it finds variances that a double cannot hold."""
        for column, variance in enumerate(self.vcov.diagonal().tolist()):
            if 0 <= variance < _LEAST_VARIANCE or variance == math.inf:
                names = self.compiled.names
                name = f"fixed column {column} (counting from 0)" if names is None else repr(names[column])
                raise _out_of_range(f"the coefficient of {name}")
        for term, root in enumerate(self.roots):
            for row in root.tolist():
                sd = math.hypot(*row)
                if sd and (sd > MOST_SD or sd * self.sigma > MOST_SD or sd * self.sigma < LEAST_SD):
                    raise _out_of_range(f"a random effect of {self.compiled.terms[term].name!r}")

    # These stay in the compiled core until they are read.
    @cached_property
    def conditioned(self) -> list[Floats]:
        return self._found.conditioned

    @cached_property
    def point(self) -> _native.Point:
        return self._found.point

    @cached_property
    def _modes(self) -> list[Floats]:
        return self._found.modes

    def __getstate__(self) -> dict[str, object]:
        unread = {"conditioned": self.conditioned, "point": self.point, "_modes": self._modes}
        return {**vars(self), **unread, "_found": None}

    @property
    def se(self) -> Floats:
        return np.sqrt(self.vcov.diagonal())

    @property
    def effective_coef(self) -> Floats:
        """With 0 for an aliased column, which gives every estimable combination its value."""
        return np.where(np.isnan(self.coef), 0.0, self.coef)

    def fixed_part(self) -> Floats:
        """X coef."""
        return self.compiled.X.times(self.effective_coef)

    @cached_property
    def ranef(self) -> list[Floats]:
        """Shards give theirs only when they are read."""
        if len(self._modes) == len(self.roots):
            return self._modes
        call = self.compiled.call(self.y, "ml")
        return self.compiled.model.conditional_modes(call, self.roots, self.conditioned, self.point)

    def joint_ranef_cov(self, terms: Sequence[int]) -> Floats:
        """As `Solution.joint_ranef_cov`."""
        compiled = self.compiled
        with compiled.blas_limit(compiled.threads):
            blocks = compiled.model.conditional_covariances(
                self.roots,
                self.conditioned,
                self.point,
                terms,
                num_threads(compiled.threads),
                compiled.uses_lapack,
            )
        size = sum(len(self.roots[term]) for term in terms)
        return self.sigma**2 * blocks.T.reshape(-1, size, size)

    @cached_property
    def fitted(self) -> Floats:
        self.compiled.require_rows()
        fitted = self.fixed_part()
        for term, modes in zip(self.compiled.terms, self.ranef, strict=True):
            fitted += term.Z.times_by_level(modes, term.grouping.codes)
        return fitted

    @cached_property
    def variability(self) -> Variability:
        require_likelihood(self.method, "The sampling covariance of the variance parameters")
        return Variability(self.compiled, self.y, self.method, self.point, self.sigma)


def _out_of_range(what: str) -> LmmError:
    return LmmError(
        f"The variance of {what} is beyond the range of double precision. Rescale its column or the response."
    )
