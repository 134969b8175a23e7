"""What the compiled core found for one response. `Solution` shows it, and all inference starts from it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common.methods import require_likelihood
from .._common.types import Floats
from .._errors import LmmError
from . import _native
from ._compiled import Compiled
from ._diagnostics import Search
from ._inference.variability import Variability
from ._input.columns import Columns
from ._input.target import Target, TermRows
from ._runtime import num_threads

_READ_LATER = ("vcov", "sigma", "criterion", "roots", "conditioned", "point", "_modes")


class Covariances(NamedTuple):
    """Those of a solution, or some near them."""

    roots: list[Floats]  # as `Solution.relative_roots`
    residual: Floats  # as `Compiled.describe_residual` takes them; empty without a `Residual`


class SolutionData:
    """Lists are by term. `roots` are as `Solution.relative_roots`."""

    # If the residual variance depends on the fitted values: the design as it was given, before it held them.
    origin: Compiled | None = None

    def __init__(
        self, compiled: Compiled, y: Floats, method: str, found: _native.Solution, search: Search
    ) -> None:
        self.compiled, self.y, self.method, self.search = compiled, y, method, search
        self._found, self.nobs, self.rank = found, compiled.nobs, len(compiled.kept)
        self.coef, self.se = found.coef, found.se
        if self.rank < len(self.coef):
            aliased = compiled.aliased()
            self.coef[aliased] = self.se[aliased] = self.vcov[aliased] = self.vcov[:, aliased] = np.nan
        if (position := found.first_out_of_range(compiled.model)) is not None:
            raise _out_of_range(compiled, position)

    # These stay in the compiled core until they are read.
    @cached_property
    def vcov(self) -> Floats:
        return self._found.vcov

    @cached_property
    def sigma(self) -> float:
        return self._found.sigma

    @cached_property
    def criterion(self) -> float:
        return self._found.criterion

    @cached_property
    def roots(self) -> list[Floats]:
        return self._found.roots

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
        unread = {name: getattr(self, name) for name in _READ_LATER}
        return {**vars(self), **unread, "_found": None}

    @property
    def effective_coef(self) -> Floats:
        """With 0 for an aliased column, which gives every estimable combination its value."""
        return np.where(np.isnan(self.coef), 0.0, self.coef)

    def fixed_part(self) -> Floats:
        """X coef."""
        return self.compiled.X.times(self.effective_coef)

    @cached_property
    def ranef(self) -> list[Floats]:
        pairs = zip(self.compiled.terms, self.all_modes, strict=True)
        return [modes if term.known is None else modes[term.known.rows] for term, modes in pairs]

    @cached_property
    def all_modes(self) -> list[Floats]:
        """With a known covariance, for each row of its matrix. Shards give theirs only when they are read."""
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
        known = compiled.terms[terms[0]].known
        return self.sigma**2 * (blocks.T if known is None else blocks.T[known.rows]).reshape(-1, size, size)

    @cached_property
    def fitted(self) -> Floats:
        self.compiled.require_rows()
        fitted = self.fixed_part()
        for term, modes in zip(self.compiled.terms, self.ranef, strict=True):
            fitted += term.times(modes)
        return fitted

    def covariances(self, shift: Floats | None = None) -> Covariances:
        """At the estimate, or moved by a small `shift` in the coordinates of its `Variability`."""
        model = self.compiled.model
        point = self.point if shift is None else _native.shifted_point(model, self.point, shift)
        residual = np.empty(0) if self.compiled.residual is None else model.residual_parameters(point)
        return Covariances(_native.roots_at(model, point), residual)

    def residual_parameters(self) -> Floats:
        """Those of `covariances()`."""
        compiled = self.compiled
        return np.empty(0) if compiled.residual is None else compiled.model.residual_parameters(self.point)

    def residual_ranks(self) -> list[int]:
        """Those of the covariance `"us"` between the visits, by arm."""
        return self.compiled.model.residual_rank(self.point)

    def row_variances(self, target: Target, shift: Floats | None = None) -> Floats:
        """Each prediction's error variance over sigma^2, at `covariances(shift)`."""
        compiled = self.compiled.with_levels()
        point = self.point if shift is None else _native.shifted_point(compiled.model, self.point, shift)
        with compiled.blas_limit(compiled.threads):
            return _native.row_variances(compiled.model, compiled.call(None, "ml"), point, target)

    def effect_errors(self, term: int) -> Floats:
        """Those of `Solution.blup`. Each effect of each level is predicted as a row of its own."""
        compiled, (num_levels, size) = self.compiled, self.all_modes[term].shape
        count = num_levels * size
        absent, zeros = np.full(count, -1, np.int32), np.zeros(count)
        terms = [
            TermRows(absent, Columns(count, each, dict.fromkeys(range(each), zeros)))
            for each in compiled.sizes()
        ]
        units: dict[int, Floats | None] = {
            effect: np.tile(unit, num_levels) for effect, unit in enumerate(np.eye(size))
        }
        terms[term] = TermRows(
            np.repeat(np.arange(num_levels, dtype=np.int32), size), Columns(count, size, units)
        )
        variances = self.row_variances(Target(Columns(count, compiled.X.num_columns, {}), terms))
        return self.sigma * np.sqrt(variances).reshape(num_levels, size)

    @property
    def variability(self) -> Variability:
        require_likelihood(self.method, "The sampling covariance of the variance parameters")
        return self.sensitivity

    @cached_property
    def sensitivity(self) -> Variability:
        """For any method, `variability` as far as it needs no information matrix."""
        return Variability(self.compiled, self.y, self.method, self.point, self.sigma)


def _out_of_range(compiled: Compiled, position: int) -> LmmError:
    """The position is among the fixed columns and then the terms."""
    if position >= compiled.X.num_columns:
        what = f"a random effect of {compiled.terms[position - compiled.X.num_columns].name!r}"
    elif compiled.names is None:
        what = f"the coefficient of fixed column {position} (counting from 0)"
    else:
        what = f"the coefficient of {compiled.names[position]!r}"
    return LmmError(
        f"The variance of {what} is beyond the range of double precision. Rescale its column or the response."
    )
