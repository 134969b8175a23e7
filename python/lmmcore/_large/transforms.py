"""What calls such as `scale(x)` and `relevel(f, "b")` would learn from the whole data.

Calls that are not inside one another share a pass.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import LmmError
from .._formula.tables.table import Table
from .._formula.tables.values import Categorical
from .._formula.text.syntax import Node, names_in
from .._formula.variables.arguments import State
from .._formula.variables.contrasts import CONTRASTS
from .._formula.variables.expressions import Evaluator, Learned
from .._formula.variables.factor_functions import OF_LEVELS
from .._formula.variables.functions import CONVERSIONS, LEARNING, function_of
from .._wording import count
from .moments import Moments, merge_moments, moments_of
from .passes import Pass, Request, Source, copied
from .specimen import MOST_LEVELS, Specimen, any_row, merge_specimens, pick, specimen_table

_SPREADS = {"sd": 1, "np.std": 1, "var": 2, "np.var": 2}  # as powers of the standard deviation
_FROM_RANGE = ("min", "max", "range", "np.ptp", "bs", "ns", "cr", "cc", "cut", "pd.cut")
_FROM_MOMENTS = (*_FROM_RANGE, *_SPREADS, "scale", "center", "standardize", "poly", "mean", "sum")


class Transforms(NamedTuple):
    """The states of all calls, those of the calls on numbers, and rows from which the others learn again."""

    learned: Learned
    numeric: Learned
    specimen: Specimen


@dataclass(frozen=True)
class _Seen:
    """By the text of a call on numbers: its column's moments, and its other arguments."""

    moments: dict[str, Moments]
    options: dict[str, dict[str, Any]]
    specimen: Specimen


def learn_transforms(request: Request, source: Source) -> Transforms:
    """No chunk is read if no call learns."""
    calls = {part.text: part for node in request.nodes for part in node.walk() if _learns(part)}
    for call in calls.values():
        if call.value in (*LEARNING, "ave", "unique") and call.value not in _FROM_MOMENTS:
            raise LmmError(
                f"{call.text} needs all rows at once, so it cannot be learned from chunks. Compute it "
                "beforehand, as a column or as numbers to write in the formula."
            )
    learned: Learned = {}
    specimen: Specimen = ()
    for depth in sorted(set(map(_depth, calls.values()))):
        due = [call for call in calls.values() if _depth(call) == depth]
        seen = source.run(Pass(request, partial(_see, request, due, copied(learned)), _merge))
        specimen += seen.specimen
        for call in due:
            if call.value in LEARNING:
                learned[call.text] = _state(call, seen.moments[call.text], seen.options[call.text])
            elif sum(text == call.text for piece in seen.specimen for text, _ in piece.tags) < MOST_LEVELS:
                Evaluator(specimen_table(request, specimen), learned).item(call)
            else:
                raise LmmError(
                    f"{call.text} has over {MOST_LEVELS - 1:,} levels to learn from chunks. Compute the "
                    "column beforehand."
                )
    numeric = {text: learned[text] for text, call in calls.items() if call.value in LEARNING}
    return Transforms(learned, numeric, specimen)


def _learns(node: Node) -> bool:
    if node.kind != "call" or not node.args:
        return False
    if node.value in ("poly", "unique") and not names_in([node]):  # a contrast, or a list
        return False
    if node.value in ("factor", "ordered", "as.ordered"):
        return "labels" in node.tags or node.tags.count("") > 2
    if node.value == "C":
        others = [arg for tag, arg in zip(node.tags[1:], node.args[1:], strict=True) if tag != "levels"]
        return len(others) > 1 or any(arg.args or arg.value not in CONTRASTS for arg in others)
    return function_of(node) in (*LEARNING, *CONVERSIONS, *OF_LEVELS, "relevel", "dummy", "ave")


def _depth(node: Node) -> int:
    return _learns(node) + max(map(_depth, node.args), default=0)


def _see(request: Request, calls: list[Node], learned: Learned, table: Table) -> _Seen:
    evaluator = Evaluator(table, copied(learned))
    moments, options, factors = {}, {}, {}
    for call in calls:
        if call.value in LEARNING:
            column, options[call.text] = _arguments(evaluator, call)
            degree = options[call.text]["degree"] if call.value == "poly" else 1
            moments[call.text] = moments_of(column, int(degree) if degree in range(1, 31) else 1)
            continue
        argument = call.args[call.tags.index("x") if "x" in call.tags else 0]
        value = evaluator.value(argument) if call.value in CONVERSIONS else evaluator.labels(argument)
        if isinstance(value, Categorical) and (call.value not in CONVERSIONS or value.origin == "declared"):
            factors[call.text] = value
        factors[""] = any_row(1)
    return _Seen(moments, options, pick(request, request.vectors(table), factors, None))


def _arguments(evaluator: Evaluator, call: Node) -> tuple[Any, dict[str, Any]]:
    """The column, and the others by name."""
    try:
        with np.errstate(all="ignore"):
            options = evaluator.learning_arguments(call)
    except LmmError as error:
        raise LmmError(f"Cannot evaluate {call.text}: {error}") from None
    column = options.pop("x")
    if not isinstance(column, np.ndarray) or any(isinstance(own, np.ndarray) for own in options.values()):
        raise LmmError(f"Cannot evaluate {call.text}: the first argument, and no other, must be a column.")
    if infinite := int(np.isinf(column).sum()):
        raise LmmError(
            f"Cannot evaluate {call.text}: its argument is infinite in {count(infinite, 'row')}. "
            "Mend or drop them."
        )
    if options.get("df") is not None:
        raise LmmError(
            f"{call.text} puts its knots at quantiles, which cannot be learned from chunks. Give "
            "knots=c(...) in place of df."
        )
    if options.get("constraints") is not None:
        raise LmmError(
            f"{call.text} is centred on all rows at once, which cannot be learned from chunks. Use ns()."
        )
    return column, options


def _merge(parts: list[_Seen]) -> _Seen:
    moments = {text: merge_moments([part.moments[text] for part in parts]) for text in parts[0].moments}
    return _Seen(moments, parts[0].options, merge_specimens([part.specimen for part in parts]))


def _state(call: Node, moments: Moments, options: dict[str, Any]) -> State:
    # On the examples the function checks its arguments, and learns what depends only on the range.
    name, state = call.value, State()
    try:
        with np.errstate(all="ignore"):
            LEARNING[name](state, moments.examples, **options)
    except (TypeError, ValueError) as error:
        raise LmmError(f"Cannot evaluate {call.text}: {error}") from None
    if name in ("mean", "sum"):
        state["value"] = moments.mean() * (1.0 if name == "mean" else float(moments.weights.sum()))
    elif name in _SPREADS:
        state["value"] = moments.root_mean_square(moments.mean(), options["ddof"]) ** _SPREADS[name]
    elif name in ("scale", "center", "standardize"):
        if name != "scale" or options["center"] is True:
            state["shift"] = moments.mean()
        if options.get("scale", options.get("rescale")) is True:
            state["unit"] = moments.root_mean_square(state["shift"], options["ddof"])
    elif name == "poly" and not options["raw"]:
        state["polynomials"] = moments.polynomials()
    return state
