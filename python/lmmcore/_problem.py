"""What a Model and all its Fits share."""

from __future__ import annotations

from typing import NamedTuple

from ._formula import Bound
from .core import Design


class Problem(NamedTuple):
    """The arrays of a formula, and the core's design that reads them in place."""

    bound: Bound
    design: Design
    sigma_is_known: bool

    def aliased(self) -> list[str]:
        """The names of the fixed columns that have no coefficient."""
        names = self.bound.spec.fixed.names
        return [name for name, dropped in zip(names, self.design.aliased, strict=True) if dropped]

    def grouping_names(self, terms: tuple[int, ...]) -> tuple[str, ...]:
        """The distinct groupings of some random terms. The residuals count as one after the last."""
        names = [*(term.name for term in self.bound.terms), "residual"]
        return tuple(dict.fromkeys(names[term] for term in terms))
