"""What to find of each of many fits besides its estimates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._common.checks import choice
from ..._common.methods import LIKELIHOOD_METHODS, require_likelihood
from ..._common.types import Names
from ..._errors import LmmError
from ..._wording import show
from .. import _native
from .._compiled import Compiled
from .._inference.degrees import read_df
from .._inference.hypothesis import Hypothesis, read_contrast

# By name: L, or the pair (L, values).
NamedTests: TypeAlias = "Mapping[str, ArrayLike | tuple[ArrayLike, ArrayLike]]"

_KEPT = ("vcov", "ranef", "residuals")


class Extras(NamedTuple):
    """The compiled core reads it."""

    df: str | None = None  # None: nothing is tested
    hypotheses: tuple[Hypothesis, ...] = ()
    keep: tuple[str, ...] = ()  # those of `fit_many`, "ratio" and "variances"

    @property
    def degrees(self) -> _native.Degrees | None:
        return None if self.df is None else _native.Degrees.__members__[self.df]


def read_tests(
    compiled: Compiled, contrast: ArrayLike | None, values: ArrayLike | None, tests: NamedTests | None
) -> dict[Hashable, Hypothesis]:
    """By name. That of `contrast` is None."""
    found: dict[Hashable, Hypothesis] = {}
    if contrast is not None:
        found[None] = read_contrast(compiled, contrast, 0.0 if values is None else values)
    elif values is not None:
        raise LmmError("values is the right side of a hypothesis. Give its contrast too.")
    if tests is not None and not (
        isinstance(tests, Mapping) and all(isinstance(name, str) for name in tests)
    ):
        raise LmmError(f"tests must be a dict of hypotheses with text for their names, not {show(tests)}.")
    for name, given in (tests or {}).items():
        is_pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
        try:
            found[name] = read_contrast(compiled, *(given if is_pair else (given, 0.0)))  # type: ignore[misc]
        except LmmError as error:
            raise LmmError(f"In the test {name!r}: {error}") from None
    return found


def read_extras(
    compiled: Compiled, method: str, hypotheses: Iterable[Hypothesis], df: str, keep: Names
) -> Extras:
    """Those of `fit_many`."""
    if listed := tuple(hypotheses):
        require_likelihood(method, "The test of a contrast")
    checked = read_df(method, df) if method in LIKELIHOOD_METHODS or df != "satterthwaite" else None
    if checked == "between-within":
        raise LmmError(
            "fit_many and power have no df='between-within'. Use 'satterthwaite' or 'kenward-roger'."
        )
    names = [keep] if isinstance(keep, str) or not np.iterable(keep) else keep
    return Extras(checked, listed, ("variances", *(choice(name, "keep", _KEPT) for name in names)))
