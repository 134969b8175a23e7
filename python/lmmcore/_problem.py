"""What a Model and all its Fits share."""

from __future__ import annotations

from typing import NamedTuple

from ._errors import LmmError
from ._formula import Bound
from .core import Design


class Problem(NamedTuple):
    """The arrays of a formula, and the core's design that reads them in place."""

    bound: Bound
    design: Design
    sigma_is_known: bool

    @property
    def has_rows(self) -> bool:
        """False for chunks and Dask. `bound` then holds compressed rows, which are not observations."""
        return self.design._compiled.compression is None

    def require_rows(self, what: str) -> None:
        """Refuse what needs the observations, if they were not kept."""
        if not self.has_rows:
            raise LmmError(
                f"{what} needs the rows, and a model from chunks or from Dask does not keep them. "
                "predict(table) works on one chunk at a time; for anything else, fit a table in memory."
            )

    def require_plain(self, what: str) -> None:
        """Refuse what assumes that residuals and levels are independent, if they are not."""
        if self.design._compiled.is_marginal:
            option = "known=" if self.bound.residual is None else "residual="
            raise LmmError(
                f"{what} assumes independent residuals and levels, so it does not go with {option}."
            )

    def aliased(self) -> list[str]:
        """The names of the fixed columns that have no coefficient."""
        names = self.bound.spec.fixed.names
        return [name for name, dropped in zip(names, self.design.aliased, strict=True) if dropped]

    def grouping_names(self, terms: tuple[int, ...]) -> tuple[str, ...]:
        """The distinct groupings of some random terms. The residuals count as one after the last."""
        names = [*(term.name for term in self.bound.terms), "residual"]
        return tuple(dict.fromkeys(names[term] for term in terms))
