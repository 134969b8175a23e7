"""The columns of the random terms, and what they must satisfy before any is built."""

from __future__ import annotations

from collections.abc import Mapping

from ..._common.limits import MAX_EFFECTS
from ..._errors import FormulaWarning, LmmError, warn
from ..tables.times import check_steps_of_term
from ..tables.values import Categorical, Numbers, Value
from ..text.terms import Formula, RandomTerm, variables_of
from .coding import Predictor
from .layout import ColumnLayout, lay_out

# The core holds to the same limit, but only once it has reduced the rows.
_MAX_PARAMETERS = 2_000


def lay_out_random(formula: Formula, predictors: Mapping[str, Predictor]) -> list[ColumnLayout]:
    """A layout for each random term, or an LmmError for the first that is beyond a limit."""
    slopes = {each.text: Predictor(each.name) for own in formula.memberships.values() for each in own.slopes}
    predictors, layouts, num_parameters = {**predictors, **slopes}, [], 0
    for term in formula.random:
        layout = lay_out(formula, term.effects, predictors)
        width = len(layout.names)
        num_parameters += _least_parameters(term, width)
        if width > MAX_EFFECTS or num_parameters > _MAX_PARAMETERS:
            raise _too_wide(term.name, layout, predictors, num_parameters)
        layouts.append(layout)
    return layouts


def _least_parameters(term: RandomTerm, width: int) -> int:
    return width * (width + 1) // 2 if term.structure == "us" else 1 if term.hom else width


def _too_wide(
    name: str, layout: ColumnLayout, predictors: Mapping[str, Predictor], num_parameters: int
) -> LmmError:
    width, widest = len(layout.names), max(layout.terms, key=lambda each: len(each.columns))
    if width > MAX_EFFECTS:
        excess, advice = f"; the limit is {MAX_EFFECTS}", "Use fewer."
    else:
        excess = f", which makes {num_parameters:,} covariance parameters; the limit is {_MAX_PARAMETERS:,}"
        advice = "Use fewer, or the structure diag."
    if any(predictors[key].levels is not None for key in widest.variables):
        advice += f" For an effect at each level of {widest.name!r}, write (1 | {name}:{widest.name})."
    return LmmError(f"A term on {name!r} has {width:,} random effects for each group{excess}. {advice}")


def warn_of_double_bars(formula: Formula, layouts: list[ColumnLayout]) -> None:
    """Once for each `||` that leaves columns correlated."""
    warned = set()
    for term, layout in zip(formula.random, layouts, strict=True):
        width = len(layout.names)
        if term.double_bar is not None and width > 1 and term.double_bar not in warned:
            warned.add(term.double_bar)
            effects, grouping = (arg.text for arg in term.double_bar.args)
            warn(
                f"As in lme4, '||' in ({term.double_bar.text}) separates terms, not columns: the {width} "
                f"columns of {layout.terms[0].name!r} stay correlated. For independent effects write "
                f"diag({effects} | {grouping}).",
                FormulaWarning,
            )


def warn_of_symmetric_contrasts(formula: Formula, values: Mapping[str, Value]) -> None:
    """mmrm's `cs(visit | id)` is here a term on an intercept and contrasts, which are not exchangeable."""
    for term in formula.random:
        if term.structure != "cs" or () not in term.effects or len(term.effects) != 2:
            continue
        key, *others = variables_of(term.effects)
        if not others and isinstance(values.get(key), Categorical):
            name, group = formula.nodes[key].name, term.name
            warn(
                f"As in lme4, the cs term on {group!r} gives one correlation to an intercept and the "
                f"contrasts of {name!r}, not to its levels. Write cs(0 + {name} | {group}), or "
                f"residual='cs({name} | {group})' for correlated residuals, as in mmrm.",
                FormulaWarning,
            )


def check_serial_terms(formula: Formula, values: Mapping[str, Value]) -> None:
    """`ar1` and `toep` correlate a term's columns by their positions, which should be steps in time."""
    for term in formula.random:
        if term.structure not in ("ar1", "toep"):
            continue
        own = {formula.nodes[key].name: values[key] for key in variables_of(term.effects) if key in values}
        factors = {name: value for name, value in own.items() if isinstance(value, Categorical)}
        for name, factor in factors.items():
            check_steps_of_term(factor, name, term.structure)
        num_numeric = sum(len(value.columns) for value in own.values() if isinstance(value, Numbers))
        if not factors and num_numeric == 1:
            mistake = (
                f"{next(iter(own))!r} is numeric, so it gives a random slope and no effect for each time"
            )
        elif () in term.effects:
            mistake = "the first of them is an intercept, which is no time"
        elif len(factors) > 1 or (factors and len(term.effects) > 1):
            mistake = "they are not the levels of one factor"
        else:
            continue
        tag, group = term.structure, term.name
        warn(
            f"As in lme4, the {tag} term on {group!r} takes its columns as steps in time, but {mistake}. "
            f"Write {tag}(0 + factor(time) | {group}), or residual='{tag}(time | {group})' for correlated "
            "residuals.",
            FormulaWarning,
        )
