"""The list of all functions that a formula can reach. A name is looked up in it, and nowhere else."""

from __future__ import annotations

from collections.abc import Callable

from ..._common.methods import RESIDUAL_STRUCTURES
from ..._errors import LmmError
from ..._wording import did_you_mean
from ..text.syntax import Node, names_in
from .arguments import Item
from .bases import BASES
from .bins import BINS
from .choices import ON_ANYTHING
from .constants import ON_CONSTANTS
from .contrasts import CONTRAST_CALLS
from .factor_functions import OF_LEVELS, ON_LABELS
from .numeric_functions import PLAIN
from .statistics import SCALINGS, STATISTICS

CONVERSIONS = ("as.numeric", "as.double", "as.integer")
# Those that learn from a numeric column.
LEARNING: dict[str, Callable[..., Item]] = {**STATISTICS, **SCALINGS, **BASES, **BINS}
FUNCTIONS = dict.fromkeys(
    [
        *("c", "cbind", "rbind", "np.column_stack", "ave", *CONVERSIONS),
        *PLAIN,
        *LEARNING,
        *ON_LABELS,
        *OF_LEVELS,
        *ON_ANYTHING,
        *ON_CONSTANTS,
        # `sum`, `poly` and `diff` are contrasts only where one is expected.
        *(name for name in CONTRAST_CALLS if "." in name or name[0].isupper()),
    ]
).keys()

_BY_ORDER = ("lag", "lead", "shift", "cumsum", "rank", "seq_along", "row_number")
_ADVICE = {
    **dict.fromkeys(_BY_ORDER, " It would depend on the other rows of the table, or on their order."),
    **dict.fromkeys(("s", "te", "ti", "rcs"), " For a spline use ns() or bs()."),
    **dict.fromkeys(("homdiag", "homcs", "homtoep"), " Leave out 'hom', and add hom=TRUE after the term."),
    **dict.fromkeys(("map", "replace", "recode", "case_when"), " Use ifelse(), or factor() with labels=."),
    **dict.fromkeys(("where", "mask"), " Use np.where()."),
    **dict.fromkeys(("reorder", "fct_relevel", "fct_rev"), " Use relevel(), or factor() with levels=."),
    "ntile": " Use pd.qcut().",
    "get_dummies": " Use C() or dummy().",
    "weights": " They are the option weights=.",
    "omit": " A statistic skips missing values anyway.",
    "Error": " Write aov's Error(a/b) as (1 | a/b).",
}


def function_of(call: Node) -> str:
    """Its name in the list. `range` is R's for a column, and Python's for numbers."""
    return "np.arange" if call.value == "range" and not names_in([call]) else call.value


def no_such_function(name: str, text: str) -> LmmError:
    """The error for a call, `text`, of a function that is not in the list."""
    last = name.rpartition(".")[2]
    if name in (*RESIDUAL_STRUCTURES, "varPower", "varExp"):
        return LmmError(
            f"{name} describes the residuals. Take it out of the formula, and give residual={text!r}."
        )
    if name == "[":
        return LmmError(
            "rows can be picked only for a statistic, as in mean(x[t == 0]), and entries only of R's lists, "
            "as in range(x)[2]. Name a column without its table, and put a name with brackets in "
            "`back-quotes`."
        )
    # Among so many short names, one that starts otherwise is near by chance.
    alike = [own for own in FUNCTIONS if own.rpartition(".")[2][:1].lower() == last[:1].lower()]
    advice = _ADVICE.get(last) or did_you_mean(name, alike)
    return LmmError(
        f"there is no function {name!r} in formulas.{advice} Compute the column beforehand, or put its name "
        "in `back-quotes` if it is one."
    )
