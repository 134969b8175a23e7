"""The functions that make or recode factors in a formula.

Each takes `state` first, which is empty only while the model is set up. New rows are matched to the
fitted levels by label, so the order of their own levels does not matter.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._common.types import Codes, Floats
from ..._errors import LmmError
from ..._labels import Labels, locate, object_array, spelled
from ..._wording import listing, show
from ...core import require_room
from ..tables.values import Categorical, Contrast, Numbers, all_finite, cross
from .numeric_functions import Constant, State, flag

CONTRASTS = {
    spelling: kind
    for kind in ("treatment", "sum", "helmert", "poly", "diff", "SAS")
    for spelling in (kind, f"contr.{kind}", kind.capitalize())
}


def _spellings(factor: Categorical) -> list[str]:
    return [spelled(label) for label in factor.levels.tolist()]


def _positions(factor: Categorical, labels: Sequence[Hashable]) -> list[int]:
    spellings = _spellings(factor)
    positions = {spelling: position for position, spelling in enumerate(spellings)}
    for label in map(spelled, labels):
        if label not in positions:
            raise LmmError(f"{show(label)} is not a level. The levels are {listing(spellings, 10)}.")
    return [positions[spelled(label)] for label in labels]


def _as_list(values: Constant) -> Sequence[Hashable]:
    return values if isinstance(values, list) else [values]


def _with_levels(x: Categorical, levels: Sequence[Hashable]) -> Categorical:
    positions = {spelled(label): position for position, label in enumerate(levels)}
    if len(positions) < len(levels):
        raise LmmError("the levels must differ from one another.")
    x = x.without_unused()
    spellings = _spellings(x)
    if unlisted := [label for label in spellings if label not in positions]:
        raise LmmError(f"the levels leave out {listing(unlisted)}. List them, or drop their rows.")
    codes = x.lookup(np.array([positions[label] for label in spellings], np.int32), -1)
    return Categorical(codes, object_array(list(positions)), "declared", ordering="stated")


def _factor(
    state: State,
    x: Categorical,
    levels: Constant | None = None,
    labels: Constant | None = None,
    ordered: bool = False,
) -> Categorical:
    x = x.without_unused().sorted() if levels is None else _with_levels(x, _as_list(levels))
    if labels is not None:
        names = [spelled(label) for label in _as_list(labels)]
        known = state.setdefault("levels", x.levels)
        if not len(names) == len(set(names)) == len(known):
            raise LmmError(f"give one distinct label for each of the {len(known)} levels.")
        x = Categorical(_among(x, known), object_array(names), "declared", ordering=x.ordering)
    return replace(
        x, origin="declared", contrast=Contrast("poly" if flag(ordered, "ordered") else "treatment")
    )


def _among(x: Categorical, known: Labels) -> Codes:
    x = x.without_unused()
    positions = locate(x.levels, known)
    if (positions < 0).any():
        raise LmmError(f"{listing(x.levels[positions < 0].tolist())} did not occur in the fitted data.")
    return x.lookup(positions, -1)


def _as_factor(state: State, x: Categorical) -> Categorical:
    return replace(x, origin="declared")


def _droplevels(state: State, x: Categorical) -> Categorical:
    return replace(x.without_unused(), origin="declared")


def _ordered(
    state: State, x: Categorical, levels: Constant | None = None, labels: Constant | None = None
) -> Categorical:
    return _factor(state, x, levels, labels, ordered=True)


def _relevel(state: State, x: Categorical, ref: Constant) -> Categorical:
    x = replace(x.sorted(), origin="declared", ordering="listed")
    if state:
        return x
    if isinstance(ref, str):
        first = _positions(x, [ref])[0]
    elif isinstance(ref, float) and ref in range(1, len(x.levels) + 1):
        first = int(ref) - 1
    else:
        raise LmmError(f"ref must be a level in quotes, or a position from 1 to {len(x.levels)}.")
    state["first"] = first
    return x.select(np.r_[first, np.delete(np.arange(len(x.levels)), first)])


def _contrasted(
    state: State, x: Categorical, contrasts: object = None, *, levels: Constant | None = None
) -> Categorical:
    contrast = x.contrast if contrasts is None else contrasts
    if not isinstance(contrast, Contrast):
        known = ", ".join(name for name in CONTRASTS if name.startswith("contr."))
        raise LmmError(f"the second argument must be one of {known}, or Treatment('level').")
    x = _factor(state, x, levels)
    if contrast.base is not None:
        if "base" not in state:
            state["base"] = x.levels[_positions(x, [contrast.base])[0]]
        contrast = contrast._replace(base=state["base"])
    return replace(x, contrast=contrast)


def _interaction(state: State, x: Categorical, *others: Categorical, drop: bool = True) -> Categorical:
    flag(drop, "drop")  # Unused levels go in either case.
    factors = [factor.sorted() for factor in (x, *others)]
    present = np.logical_and.reduce([factor.codes >= 0 for factor in factors])
    codes = np.full(len(present), -1, np.int32)
    if not present.any():
        return Categorical(codes, object_array([]), "declared")
    # Reversed, so that the first factor varies fastest.
    codes[present], parts = cross([factor.take(present) for factor in reversed(factors)])
    labels = [factor.levels[part].tolist() for factor, part in zip(factors, reversed(parts), strict=True)]
    return Categorical(codes, object_array(list(zip(*labels, strict=True))), "declared")


def _as_character(state: State, x: Categorical) -> Categorical:
    return Categorical(x.codes, object_array(_spellings(x)), "text", in_order=False, complete=x.complete)


def _dummy(state: State, x: Categorical, levelsToKeep: Constant | None = None) -> Floats | Numbers:
    """lme4's numeric indicators of the chosen levels; by default of all but the first."""
    if not state:
        x = x.without_unused().sorted()
        chosen = _spellings(x)[1:] if levelsToKeep is None else _as_list(levelsToKeep)
        if not chosen:
            raise LmmError("there is no level to indicate.")
        state.update(levels=x.levels, kept=_positions(x, chosen))
    width, rows = len(state["kept"]), len(x.codes)
    require_room(width * rows, f"{width:,} columns of {rows:,} rows", "Choose levels, or use factor().")
    codes = _among(x, state["levels"])
    columns = [np.where(codes < 0, np.nan, codes == position) for position in state["kept"]]
    if len(columns) == 1:
        return columns[0]
    return Numbers(columns, all_finite(columns), tuple(map(spelled, state["levels"][state["kept"]].tolist())))


def level_numbers(state: State, x: Categorical) -> Floats:
    """R's as.numeric on what is not numeric: the position of a factor's level, or the number in text."""
    if state.setdefault("origin", x.origin) == "declared":
        x = x.sorted()
        codes = _among(x, state.setdefault("levels", x.levels))
        return np.where(codes < 0, np.nan, codes + 1.0)
    if x.origin == "time":
        raise LmmError(
            "dates and times have no natural unit. Derive a number beforehand, as with "
            "(t - t.min()) / pd.Timedelta(days=1)."
        )
    try:
        return x.lookup(np.array([float(label) for label in x.levels.tolist()]), np.nan)
    except (TypeError, ValueError) as error:
        raise LmmError(f"not every entry is a number ({error}). Convert the column beforehand.") from None


def contrast_call(name: str, arguments: Sequence[object], keywords: Mapping[str, object]) -> Contrast:
    """`contr.sum()`, `Treatment("b")` or `contr.treatment(base="b")`."""
    kind, given = CONTRASTS[name], [*arguments, *keywords.values()]
    if not given:
        return Contrast(kind)
    if kind != "treatment":
        raise LmmError(f"{name} takes no arguments.")
    if (
        len(given) > 1
        or set(keywords) - {"base", "reference"}
        or not isinstance(given[0], str | float | bool)
    ):
        raise LmmError(f"{name} takes only the reference level, as in Treatment('b').")
    if name != "Treatment" and not isinstance(given[0], str):
        # R reads a number here as a count or a position, and formulaic as a label.
        raise LmmError(f"a number in {name}() is ambiguous. Put the reference level in quotes.")
    return Contrast(kind, given[0])


ON_LABELS: dict[str, Callable[..., Categorical | Numbers | Floats]] = {
    "factor": _factor,
    "as.factor": _as_factor,
    "ordered": _ordered,
    "as.ordered": _ordered,
    "droplevels": _droplevels,
    "relevel": _relevel,
    "C": _contrasted,
    "interaction": _interaction,
    "dummy": _dummy,
    "as.character": _as_character,
}
