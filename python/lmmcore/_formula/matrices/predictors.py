"""What a model's predictors are on the rows used, and the columns that its terms then have."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from ..._errors import LmmError
from ..._wording import show
from ..tables.text_checks import check_labels, check_predictor
from ..tables.values import Categorical, Numbers, Value
from ..text.syntax import Node
from ..text.terms import Formula
from ..variables.factor_functions import ON_LABELS
from .chosen_contrasts import ChosenContrasts
from .coding import Predictor
from .layout import ColumnLayout, lay_out
from .random_terms import check_serial_terms, lay_out_random, warn_of_double_bars, warn_of_symmetric_contrasts


class ModelLayout(NamedTuple):
    """Models may share one, so nobody changes it."""

    predictors: dict[str, Predictor]
    fixed: ColumnLayout
    random: list[ColumnLayout]


def lay_out_model(
    formula: Formula, values: Mapping[str, Value], contrasts: ChosenContrasts | None = None
) -> tuple[dict[str, Value], ModelLayout]:
    """The predictors with their final levels, and the layout that follows from them."""
    final = dict(values)
    if contrasts is None and all(
        isinstance(each, Numbers) and each.fields is None for each in values.values()
    ):
        layout = _lay_out_numbers(formula)
    else:
        predictors = {}
        for key, value in values.items():
            final[key], predictors[key] = _describe(formula.nodes[key], value)
            if contrasts is not None:
                predictors[key] = contrasts.apply(key, predictors[key])
        layout = _lay_out_terms(formula, predictors)
        warn_of_double_bars(formula, layout.random)
        warn_of_symmetric_contrasts(formula, values)
    check_serial_terms(formula, values)
    return final, layout


@lru_cache(maxsize=256)
def _lay_out_numbers(formula: Formula) -> ModelLayout:
    """With one numeric column for each predictor, it follows from the formula alone."""
    return _lay_out_terms(formula, {key: Predictor(formula.nodes[key].name) for key in formula.predictors})


def _lay_out_terms(formula: Formula, predictors: dict[str, Predictor]) -> ModelLayout:
    return ModelLayout(
        predictors, lay_out(formula, formula.fixed, predictors), lay_out_random(formula, predictors)
    )


def _describe(node: Node, value: Value) -> tuple[Value, Predictor]:
    name = node.name
    if not isinstance(value, Categorical):
        return value, Predictor(name, value.fields)
    if value.origin == "logical":
        # As in R, both levels stay, so a constant one is an aliased column and not an error.
        return value, Predictor(name, levels=value.levels, is_logical=True)
    value = value.without_unused()
    if node.kind != "call" or node.value not in (
        *ON_LABELS,
        "ifelse",
        "np.select",
    ):  # Those calls ask for levels.
        check_predictor(value, name)
    if len(value.levels) == 1:
        raise LmmError(
            f"The factor {name!r} has only one level, {show(value.levels[0])}, in the rows used. "
            "It has no effect to estimate: take it out of the formula."
        )
    check_labels(value, name)
    value = value.sorted()
    return value, Predictor(name, levels=value.levels, contrast=value.contrast)
