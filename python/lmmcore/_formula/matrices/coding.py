"""How one variable turns into columns, under formulaic's names."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..._common.types import Codes, Floats
from ..._errors import LmmError
from ..._labels import Labels
from ..._wording import listing, show
from ...core import require_room
from ..tables.values import Contrast
from ..variables.contrasts import default_base, matrix_of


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
    contrast = predictor.contrast
    if contrast.size not in (0, len(levels)):
        raise LmmError(
            f"The contrasts of {name} are for {contrast.size} levels, but it has {len(levels)} in the rows "
            f"used: {listing(levels, 10)}."
        )
    if predictor.is_logical and contrast == Contrast():
        return Coding(key, [name], positions[1:])
    base = _base(predictor, levels)
    if contrast.kind not in ("treatment", "SAS"):
        return _by_matrix(key, predictor, names, base)
    del names[base]
    return Coding(key, [f"{name}[T.{each}]" for each in names], np.delete(positions, base))


def _base(predictor: Predictor, levels: list[Hashable]) -> int:
    if (base := predictor.contrast.base) is None:
        return default_base(predictor.contrast, len(levels))
    if base not in levels:
        raise LmmError(
            f"The reference level {show(base)} of {predictor.name} is in no row used. Choose another."
        )
    return levels.index(base)


def _by_matrix(key: str, predictor: Predictor, names: list[str], base: int) -> Coding:
    require_room(
        5 * len(names) ** 2,
        f"The contrasts of the {len(names):,} levels of {predictor.name}",
        "Use treatment contrasts, or make it a random effect.",
    )
    try:
        matrix, fields = matrix_of(predictor.contrast, names, base)
    except LmmError as error:
        raise LmmError(f"Cannot code {predictor.name}: {error}") from None
    return Coding(key, [f"{predictor.name}[{field}]" for field in fields], matrix=matrix)
