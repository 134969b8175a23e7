"""The functions that make or recode factors in a formula.

Each takes `state` first, which is empty only while the model is set up. New rows are matched to the
fitted levels by label, so the order of their own levels does not matter.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._common.types import Codes, Floats
from ..._errors import LmmError
from ..._labels import Labels, code_objects, locate, object_array, spelled
from ..._wording import listing, show
from ...core import require_room
from ..tables.values import Categorical, Contrast, Numbers, all_finite, cross, logical
from ..text.syntax import Node
from .arguments import MAX_LIST, Constant, Item, State, as_list, check_length, flag, whole
from .contrasts import CONTRASTS, as_contrast, default_base, from_matrix, matrix_of
from .patterns import compiled, substituted


def _spellings(factor: Categorical) -> list[str]:
    return [spelled(label) for label in factor.levels.tolist()]


def _positions(factor: Categorical, labels: Sequence[Hashable]) -> list[int]:
    spellings = _spellings(factor)
    positions = {spelling: position for position, spelling in enumerate(spellings)}
    for position, cell in enumerate(factor.levels.tolist()):
        if isinstance(cell, tuple):  # R's name for a level of interaction()
            positions.setdefault(".".join(map(spelled, cell)), position)
    for label in map(spelled, labels):
        if label not in positions:
            raise LmmError(f"{show(label)} is not a level. The levels are {listing(spellings, 10)}.")
    return [positions[spelled(label)] for label in labels]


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
    *,
    exclude: Constant | None = np.nan,
) -> Categorical:
    if exclude is None:
        x = _add_na(state, x)
    elif not isinstance(exclude, float) or not np.isnan(exclude):
        raise LmmError("exclude may only be NULL, which makes a level of NA. Drop other rows beforehand.")
    x = x.without_unused().sorted() if levels is None else _with_levels(x, as_list(levels))
    if labels is not None:
        names = [spelled(label) for label in as_list(labels)]
        known = state.setdefault("levels", x.levels)
        if isinstance(labels, str) and len(known) > 1:
            names = [f"{labels}{position + 1}" for position in range(len(known))]
        if len(names) != len(known):
            raise LmmError(f"give one label for each of the {len(known)} levels.")
        x = relabelled(Categorical(_among(x, known), known, "declared", ordering=x.ordering), names)
    return replace(
        x, origin="declared", contrast=Contrast("poly" if flag(ordered, "ordered") else "treatment")
    )


def relabelled(x: Categorical, names: Sequence[Hashable]) -> Categorical:
    """With a new label for each level. Those with the same label become one."""
    merged, distinct = code_objects(names)
    return replace(x, codes=x.lookup(merged, -1), levels=object_array(distinct))


def _add_na(state: State, x: Categorical, ifany: bool = False) -> Categorical:
    """The missing rows get a last level."""
    flag(ifany, "ifany")  # An unused level goes in either case.
    x = x.sorted()
    codes = np.where(x.codes < 0, np.int32(len(x.levels)), x.codes)
    return relabelled(Categorical(codes, x.levels, "declared"), [*_spellings(x), "<NA>"])


def _levels(state: State, x: Categorical) -> Constant:
    """Those that occur."""
    if not state:
        check_length(len(x.levels))
        state["value"] = _spellings(x.without_unused().sorted())
    return list(state["value"])


def _unique(state: State, x: Categorical | Constant) -> Constant:
    """In order of appearance."""
    if not isinstance(x, Categorical):
        return list(dict.fromkeys(as_list(x)))
    if not state:
        check_length(len(x.levels))
        labels = x.levels[pd.unique(x.codes[x.codes >= 0])].tolist()
        state["value"] = [float(label) if x.origin == "number" else spelled(label) for label in labels]
    return list(state["value"])


def _nlevels(state: State, x: Categorical) -> float:
    return float(state.setdefault("value", float(len(x.without_unused().levels))))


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
    state: State,
    x: Categorical,
    contrasts: Item = None,
    how_many: float | None = None,
    *,
    levels: Constant | None = None,
    base: Constant | None = None,
    scores: Constant | None = None,
) -> Categorical:
    if isinstance(how_many, list) and levels is None:  # patsy's third argument
        how_many, levels = None, how_many
    contrast = x.contrast if contrasts is None else as_contrast(contrasts, complete=how_many is None)
    x = _factor(state, x, levels)
    if scores is not None:
        if contrast.kind != "poly":
            raise LmmError("scores= goes only with contr.poly.")
        contrast = CONTRASTS["poly"](None, scores)
    if base is not None:
        if contrast != Contrast():
            raise LmmError("base= goes only with contr.treatment, without arguments of its own.")
        contrast = Contrast(base=base if isinstance(base, str) else whole(base, "base", 1, MAX_LIST) - 1)
    if contrast.base is not None:
        if "base" not in state:
            state["base"] = x.levels[base_position(x, contrast.base)]
        contrast = contrast._replace(base=state["base"])
    if how_many is not None:
        known = state.setdefault("levels", x.levels)
        width = whole(how_many, "how.many", 1, len(contrast.fields or known[1:]))
        check_length(len(known) ** 2)
        left_out = default_base(contrast, len(known))
        if contrast.base is not None:
            left_out = known.tolist().index(contrast.base)
        matrix, fields = matrix_of(contrast, list(map(str, known.tolist())), left_out)
        contrast = from_matrix(matrix[:, :width], fields)._replace(size=contrast.size or len(known))
    return replace(x, contrast=contrast)


def base_position(x: Categorical, base: Hashable) -> int:
    """Of the level that a contrast leaves out. As in patsy, a number that is no level counts from 0."""
    size = len(x.levels)
    if type(base) is int and base >= size:
        raise LmmError(f"base is {base + 1}, but there are only {size} levels.")
    are_numbers = all(isinstance(label, int | float) for label in x.levels.tolist())
    is_position = type(base) is float and base in range(-size, size) and spelled(base) not in _spellings(x)
    # Among numbers, one that is no level is more likely a slip.
    if isinstance(base, int | float) and (
        type(base) is int or (is_position and not (are_numbers and base > 0))
    ):
        return int(base) % size
    return _positions(x, [base])[0]


def _interaction(
    state: State,
    x: Categorical,
    *others: Categorical,
    drop: bool = True,
    sep: Constant = ".",
    lex_order: bool = False,
) -> Categorical:
    flag(drop, "drop")  # Unused levels go in either case.
    factors = [factor.sorted() for factor in (x, *others)]
    present = np.logical_and.reduce([factor.codes >= 0 for factor in factors])
    codes = np.full(len(present), -1, np.int32)
    if not present.any():
        return Categorical(codes, object_array([]), "declared")
    step = 1 if flag(lex_order, "lex.order") else -1  # By default the first factor varies fastest.
    codes[present], parts = cross([factor.take(present) for factor in factors[::step]])
    labels = [factor.levels[part].tolist() for factor, part in zip(factors, parts[::step], strict=True)]
    cells = Categorical(codes, object_array(list(zip(*labels, strict=True))), "declared")
    return cells if sep == "." else relabelled(cells, _joined(cells, sep))


def _joined(cells: Categorical, sep: Constant) -> list[str]:
    if not isinstance(sep, str):
        raise LmmError("sep must be text in quotes.")
    return [sep.join(map(spelled, cell)) for cell in cells.levels.tolist()]


def _paste(state: State, x: Categorical, *others: Categorical, sep: Constant = " ") -> Categorical:
    cells = _interaction(state, x, *others)
    return as_text(cells, _joined(cells, sep))


def as_text(x: Categorical, names: Sequence[str]) -> Categorical:
    """A column of text, from that of each level."""
    return relabelled(Categorical(x.codes, x.levels, "text", in_order=False, complete=x.complete), names)


def _of_text(change: Callable[[str], str]) -> Callable[..., Categorical]:
    return lambda state, x: as_text(x, [change(label) for label in _spellings(x)])


def _text_test(holds: Callable[[str, str], bool]) -> Callable[..., Categorical]:
    def test(state: State, x: Categorical, part: str) -> Categorical:
        found = np.array([holds(label, part) for label in _spellings(x)], bool)
        return logical(x.lookup(found, False), x.missing())

    return test


def _substr(state: State, x: Categorical, start: float, stop: float = MAX_LIST) -> Categorical:
    first, last = whole(start, "start", 1, MAX_LIST), whole(stop, "stop", 1, MAX_LIST)
    return as_text(x, [label[first - 1 : last] for label in _spellings(x)])


def _grepl(
    state: State, x: Categorical, pattern: str, *, ignore_case: bool = False, fixed: bool = False
) -> Categorical:
    """As in R, a missing label does not match."""
    search = compiled(pattern, fixed, ignore_case).search
    return logical(x.lookup(np.array([bool(search(label)) for label in _spellings(x)], bool), False))


def _substitute(
    most: int,
    state: State,
    x: Categorical,
    pattern: str,
    replacement: str,
    *,
    ignore_case: bool = False,
    fixed: bool = False,
) -> Categorical:
    """Of at `most` so many matches, or of all for 0."""
    return as_text(x, substituted(_spellings(x), compiled(pattern, fixed, ignore_case), replacement, most))


def _dummy(state: State, x: Categorical, levelsToKeep: Constant | None = None) -> Floats | Numbers:
    """lme4's numeric indicators of the chosen levels; by default of all but the first."""
    if not state:
        x = x.without_unused().sorted()
        chosen = _spellings(x)[1:] if levelsToKeep is None else as_list(levelsToKeep)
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
    return label_numbers(x)


def label_numbers(x: Categorical) -> Floats:
    """The numbers that the labels spell."""
    if x.origin == "time":
        raise LmmError(
            "dates and times have no natural unit. Derive a number beforehand, as with "
            "(t - t.min()) / pd.Timedelta(days=1)."
        )
    try:
        return x.lookup(np.array([float(label) for label in x.levels.tolist()]), np.nan)
    except (TypeError, ValueError) as error:
        raise LmmError(
            f"not every entry is a number ({error}). Convert the column beforehand, or number its levels "
            "with as.numeric(factor(x))."
        ) from None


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
    "addNA": _add_na,
    "as.character": _of_text(str),
    "tolower": _of_text(str.lower),
    "toupper": _of_text(str.upper),
    "trimws": _of_text(str.strip),
    "substr": _substr,
    "startsWith": _text_test(str.startswith),
    "endsWith": _text_test(str.endswith),
    "nchar": lambda state, x: x.lookup(np.array(list(map(len, _spellings(x))), np.float64), np.nan),
    "grepl": _grepl,
    "sub": partial(_substitute, 1),
    "gsub": partial(_substitute, 0),
    "paste": _paste,
    "paste0": lambda state, x, *others: _paste(state, x, *others, sep=""),
}
# These give constants.
OF_LEVELS: dict[str, Callable[..., Constant]] = {"levels": _levels, "unique": _unique, "nlevels": _nlevels}


def takes_labels(call: Node, position: int) -> bool:
    """Whether a function of `ON_LABELS` or `OF_LEVELS` reads that argument as a factor."""
    keyword = call.tags[position]
    return keyword == "x" or (
        not keyword and (position == 0 or call.value in ("interaction", "paste", "paste0"))
    )
