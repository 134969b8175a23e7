"""How one variable turns into columns, under formulaic's names."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..._common.types import Codes, Floats
from ..._errors import LmmError
from ..._labels import Labels
from ..._wording import show
from ...core import require_room
from ..tables.values import Contrast
from .contrasts import CONTRAST_MATRICES

_MAX_POLYNOMIAL_LEVELS = 25


@dataclass(frozen=True, eq=False)
class Predictor:
    """What the fitted data showed a predictor to be: a factor with `levels`, or numbers."""

    name: str
    fields: tuple[str, ...] | None = None  # of a basis such as poly(x, 2)
    levels: Labels | None = None
    contrast: Contrast = Contrast()  # noqa: RUF009 (immutable)
    is_logical: bool = False

    @property
    def width(self) -> int:
        """The number of columns when nothing is left out."""
        return len(self.levels) if self.levels is not None else len(self.fields or "1")


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of one variable in one term.

    A factor's columns either each indicate one of `levels`, or come from a levels x columns `matrix`.
    Numbers have neither.
    """

    variable: str
    names: list[str]
    levels: Codes | None = None
    matrix: Floats | None = None


def code(key: str, predictor: Predictor, *, reduced: bool) -> Coding:
    """`reduced`: leave out the part of a factor that other columns already span."""
    name = predictor.name
    if predictor.levels is None:
        fields = predictor.fields
        return Coding(key, [name] if fields is None else [f"{name}[{field}]" for field in fields])
    levels = predictor.levels.tolist()
    names = [".".join(map(str, level)) if isinstance(level, tuple) else str(level) for level in levels]
    positions = np.arange(len(levels), dtype=np.int32)
    if not reduced:
        return Coding(key, [f"{name}[{each}]" for each in names], positions)
    if predictor.is_logical:
        return Coding(key, [name], positions[1:])
    if predictor.contrast.kind in CONTRAST_MATRICES:
        return _by_matrix(key, predictor, names)
    base = _base(predictor, levels)
    del names[base]
    return Coding(key, [f"{name}[T.{each}]" for each in names], np.delete(positions, base))


def _base(predictor: Predictor, levels: list[Hashable]) -> int:
    kind, base = predictor.contrast
    if base is None:
        return 0 if kind == "treatment" else len(levels) - 1
    if base not in levels:
        raise LmmError(
            f"The reference level {show(base)} of {predictor.name} is in no row used. Choose another."
        )
    return levels.index(base)


def _by_matrix(key: str, predictor: Predictor, names: list[str]) -> Coding:
    kind = predictor.contrast.kind
    if kind == "poly" and len(names) > _MAX_POLYNOMIAL_LEVELS:
        raise LmmError(
            f"Polynomial contrasts for the {len(names)} levels of {predictor.name} would be inaccurate. "
            "Use factor(), or poly() with a low degree."
        )
    require_room(
        5 * len(names) ** 2,
        f"The contrasts of the {len(names):,} levels of {predictor.name}",
        "Use treatment contrasts, or make it a random effect.",
    )
    matrix, fields = CONTRAST_MATRICES[kind](names)
    return Coding(key, [f"{predictor.name}[{field}]" for field in fields], matrix=matrix)
