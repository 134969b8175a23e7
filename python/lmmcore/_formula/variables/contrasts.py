"""Contrasts as R and patsy spell them, their matrices, and formulaic's names for the columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._common.types import Floats
from ..._errors import LmmError
from ..._labels import spelled
from ..._wording import count
from ..tables.values import Contrast
from .arguments import Constant, Item, Matrix, check_length, numbers_in, whole
from .polynomials import Polynomials

# A row for each level, and the names of the columns.
Named = tuple[Floats, list[str]]

_MAX_POLYNOMIAL_LEVELS, _MAX_LEVELS = 25, 10_000
# A column with less than this share of its length outside the span of the others depends on them.
_DEPENDENT = 1e-7


def _against(prefix: str, levels: list[str], base: int) -> Named:
    """Each level but one: against that one (T), or against the mean of all (S)."""
    matrix = np.delete(np.eye(len(levels)), base, axis=1)
    matrix[base] = -1 if prefix == "S" else 0
    return matrix, [f"{prefix}.{level}" for position, level in enumerate(levels) if position != base]


def _helmert(levels: list[str]) -> Named:
    """Each level against those before it."""
    row, later = np.ogrid[: len(levels), 1 : len(levels)]
    return later * (row == later) - 1.0 * (row < later), [f"H.{level}" for level in levels[1:]]


def _differences(levels: list[str]) -> Named:
    """Each level against the one before it."""
    row, later = np.ogrid[: len(levels), 1 : len(levels)]
    return later / len(levels) - (row < later), [f"D.{level}" for level in levels[1:]]


def _polynomial(scores: Floats) -> Named:
    """Linear, quadratic and higher trends."""
    if len(scores) > _MAX_POLYNOMIAL_LEVELS:
        raise LmmError(
            f"polynomial contrasts for {len(scores)} levels would be inaccurate. Use factor(), or poly() "
            "with a low degree."
        )
    degrees = range(1, len(scores))
    names = [{1: ".L", 2: ".Q", 3: ".C"}.get(degree, f"^{degree}") for degree in degrees]
    return Polynomials.orthogonal_on(scores, len(degrees)).at(scores), names


def matrix_of(contrast: Contrast, levels: list[str], base: int) -> Named:
    """`base` is the position of the level that treatment and sum contrasts leave out."""
    if contrast.kind == "matrix":
        return np.array(contrast.rows), list(contrast.fields)
    if contrast.kind == "poly":
        return _polynomial(np.arange(len(levels), dtype=np.float64))
    if contrast.kind in ("helmert", "diff"):
        return _helmert(levels) if contrast.kind == "helmert" else _differences(levels)
    return _against("S" if contrast.kind == "sum" else "T", levels, base)


def default_base(contrast: Contrast, size: int) -> int:
    """The position of the level that is left out unless another is named."""
    return 0 if contrast.kind == "treatment" else size - 1


def from_matrix(matrix: Floats, names: Sequence[str] = (), *, complete: bool = False) -> Contrast:
    """With `complete`, too few columns get orthonormal others, as in R."""
    size, width = matrix.shape
    if not np.isfinite(matrix).all():
        raise LmmError("the contrast matrix has a value that is missing or infinite.")
    if not 0 < width < size:
        raise LmmError(
            f"the contrast matrix has {count(size, 'row')} and {count(width, 'column')}. It needs a row for "
            "each level, and fewer columns than rows."
        )
    units = np.abs(matrix).max(axis=0)
    scaled = np.c_[np.ones(size), matrix / np.where(units > 0, units, 1)]
    if (np.abs(np.diag(np.linalg.qr(scaled, "r"))) <= _DEPENDENT * np.linalg.norm(scaled, axis=0)).any():
        raise LmmError("a column of the contrast matrix is a constant, or follows from the others and one.")
    if complete and width < size - 1:
        check_length(size * size)
        matrix = np.c_[matrix, np.linalg.qr(scaled, "complete")[0][:, width + 1 :]]
    fields = [(names[k] if k < len(names) else "") or str(k + 1) for k in range(matrix.shape[1])]
    return Contrast("matrix", None, tuple(map(tuple, matrix.tolist())), tuple(fields), size)


def as_contrast(item: Item, *, complete: bool) -> Contrast:
    """A contrast, its name in quotes, a matrix or one vector. patsy's matrices are never completed."""
    if isinstance(item, str) and item in CONTRASTS:
        return CONTRASTS[item]()
    if isinstance(item, Matrix):
        return from_matrix(item.values, item.names, complete=complete and not item.is_pythons)
    if isinstance(item, list):
        return from_matrix(numbers_in(item, "a contrast")[:, None], complete=complete)
    if not isinstance(item, Contrast):
        known = ", ".join(name for name in CONTRASTS if name.startswith("contr."))
        raise LmmError(f"a coding must be one of {known}, Treatment('level'), or a matrix.")
    return item


def as_matrix(contrast: Contrast) -> Matrix:
    """For arithmetic, as in contr.sum(2) / 2."""
    if not contrast.size or isinstance(contrast.base, str):
        raise LmmError("to compute with contrasts, give the number of levels, as in contr.sum(3).")
    check_length(contrast.size**2)
    base = contrast.base if type(contrast.base) is int else default_base(contrast, contrast.size)
    return Matrix(matrix_of(contrast, [""] * contrast.size, base)[0])


def _size(n: Constant | None) -> int:
    """R's first argument: the number of levels, or their names."""
    if n is None:
        return 0
    return whole(len(n) if isinstance(n, list) else n, "the number of levels", 2, _MAX_LEVELS)


def _sized(kind: str, n: Constant | None = None) -> Contrast:
    return Contrast(kind, size=_size(n))


def _label(value: object, name: str) -> bool | float | str | None:
    if not isinstance(value, str | float | bool | None):
        raise LmmError(f"{name} must be one level, as in Treatment('b').")
    return value


def _r_treatment(
    n: Constant | None = None, base: Constant | None = None, *, reference: str | None = None
) -> Contrast:
    """A `base` that is an int, which no constant of a formula is, stands for a position from 0."""
    if len(labels := [each for each in (n, base, reference) if isinstance(each, str)]) > 1:
        raise LmmError("give one reference level.")
    size, number = _size(None if isinstance(n, str) else n), base if reference is None else reference
    if number is None or (isinstance(number, str) and labels):
        return Contrast("treatment", labels[0] if labels else None, size=size)
    if not size:  # R reads a position here, and formulaic a label.
        raise LmmError(
            "a number alone is ambiguous as the base. Put the reference level in quotes, or give the number "
            "of levels too, as in contr.treatment(3, base=2)."
        )
    return Contrast("treatment", whole(number, "base", 1, size) - 1, size=size)


def _patsy_treatment(reference: Constant | None = None, *, base: Constant | None = None) -> Contrast:
    if reference is not None and base is not None:
        raise LmmError("give one reference level.")
    return Contrast("treatment", _label(base if reference is None else reference, "the reference"))


def _poly(n: Constant | None = None, scores: Constant | None = None) -> Contrast:
    if scores is None:
        return Contrast("poly", size=_size(n))
    points = numbers_in(scores, "scores")
    if len(np.unique(points)) != len(points) or _size(n) not in (0, len(points)):
        raise LmmError("scores must be a different number for each level.")
    return from_matrix(*_polynomial(points))


def _patsy_matrix(matrix: Item, column_suffixes: Constant) -> Contrast:
    if not isinstance(matrix, Matrix) or np.shape(column_suffixes) != matrix.values.shape[1:]:
        raise LmmError("give a matrix, and a name for each of its columns.")
    assert isinstance(column_suffixes, list)
    return from_matrix(matrix.values, [spelled(name).strip("[]") for name in column_suffixes])


_WITH_OPTIONS: dict[str, Callable[..., Contrast]] = {"treatment": _r_treatment, "poly": _poly}
CONTRASTS: dict[str, Callable[..., Contrast]] = {
    **{
        spelling: _WITH_OPTIONS.get(kind, partial(_sized, kind))
        for kind in ("treatment", "sum", "helmert", "poly", "diff", "SAS")
        for spelling in (kind, f"contr.{kind}", kind.capitalize())
    },
    "contr.Sum": partial(_sized, "sum"),
    "contr.Helmert": partial(_sized, "helmert"),
    "contr.Treatment": _r_treatment,
    "contr.sdif": partial(_sized, "diff"),
    "Treatment": _patsy_treatment,
    "Sum": lambda omit=None: Contrast("sum", _label(omit, "omit")),
    "Poly": lambda scores=None: _poly(None, scores),
}
CONTRAST_CALLS: dict[str, Callable[..., Contrast]] = {**CONTRASTS, "ContrastMatrix": _patsy_matrix}
