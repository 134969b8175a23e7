"""The value of a variable such as `log(dose + 1)` on a table."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._common.types import Mask
from ..._errors import LmmError
from ..._labels import locate, object_array, spelled
from ...core import require_room
from ..tables.table import Table
from ..tables.text_checks import why_not_numeric
from ..tables.values import Categorical, Contrast, Numbers, Value, all_finite, logical
from ..text.synonyms import function_name
from ..text.syntax import CONSTANTS, Node, names_in
from .arguments import MAX_LIST, Constant, Item, Matrix, Numeric, State, as_factor, check_length, positions_in
from .choices import ON_ANYTHING, bind_columns, truth
from .constants import (
    NAMED_LISTS,
    ON_CONSTANTS,
    bind_constants,
    concatenate,
    elementwise,
    paste,
    python_list,
    sequence,
)
from .contrasts import CONTRAST_CALLS, CONTRASTS
from .factor_functions import OF_LEVELS, ON_LABELS, level_numbers, takes_labels
from .functions import CONVERSIONS, FUNCTIONS, LEARNING, function_of, no_such_function
from .numeric_functions import PLAIN
from .statistics import STATISTICS, ave

# What each call has learned from the fitted data, by its text.
Learned = dict[str, State]

_MISSING = ("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_", "np.nan", "numpy.nan", "pd.NA")
_UNLESS_COLUMNS: dict[str, Constant | None] = {
    **NAMED_LISTS,
    **{
        f"{module}.{name}": getattr(np, name)
        for module in ("np", "numpy", "math")
        for name in ("pi", "e", "inf")
    },
    **dict.fromkeys(_MISSING, np.nan),
    "T": True,
    "F": False,
    "pi": np.pi,
    "Inf": np.inf,
    "None": None,
    "NULL": None,
}
# The statistics that skip missing rows, and so may take x[t == 0].
_OF_SOME_ROWS = STATISTICS.keys() - {"length"}
_R_LISTS = ("c", "seq", "rev", "sort", "range", "quantile", "levels", "unique")
_RANGE_OR_INTERACTION = "inside a function, ':' makes a short range of numbers. See interaction()."
_SEVERAL = (list, Matrix, Contrast)
_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}


def as_numbers(value: Value, name: str) -> Numbers:
    """A value that has to be numeric. True and False count as 1 and 0."""
    if isinstance(value, Numbers):
        return value
    if value.origin != "logical" and (value.codes >= 0).any():
        raise LmmError(why_not_numeric(value, name))
    column = np.where(value.codes < 0, np.nan, value.codes)
    return Numbers([column], all_finite([column]))


class Evaluator:
    """Evaluates trees on one table."""

    def __init__(self, table: Table, learned: Learned) -> None:
        self.table = table
        self.learned = learned

    def value(self, node: Node) -> Value:
        """A variable as numbers or as a factor."""
        if node.kind == "name":
            return self.table.value(node.value)
        item = self.item(node)
        if isinstance(item, Numbers | Categorical):
            return item
        if not isinstance(item, np.ndarray | int | float):
            raise LmmError(
                f"Cannot evaluate {_shortened(node.text)}: it does not give one number for each row."
            )
        column = item if isinstance(item, np.ndarray) else np.full(self.table.num_rows, float(item))
        return Numbers([column], all_finite([column]))

    def labels(self, node: Node) -> Categorical:
        """A variable as a factor, whatever its type."""
        if node.kind == "name":
            return self.table.labels(node.value)
        if isinstance(value := self.value(node), Numbers) and len(value.columns) > 1:
            raise LmmError(f"{node.text} has several columns, so it cannot be a factor.")
        return as_factor(value, self.table.num_rows)

    def lacks_input(self, node: Node) -> Mask:
        """The rows in which a column that the variable reads is missing. All, if it spells out NA."""
        mask = np.zeros(self.table.num_rows, bool)
        for part in node.walk():
            if part.text == "NA" or (
                part.text in (*_MISSING, "None") and part.value not in self.table and _chooses(node)
            ):
                mask[:] = True
            elif part.kind == "name" and part.value in self.table:
                missing = self.table.value(part.value).missing()
                if missing is not None:
                    mask |= missing
        return mask

    def item(self, node: Node) -> Item:
        """Whatever an expression gives: a column, or a constant such as a list or a contrast."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(node)
        except LmmError as error:
            raise LmmError(f"Cannot evaluate {_shortened(node.text)}: {error}") from None

    def coding(self, node: Node) -> Item:
        """Where a contrast is expected, `sum` and `poly` name contrasts."""
        if node.kind == "name" and (name := function_name(node.value)) in CONTRASTS:
            return CONTRASTS[name]()
        if node.kind == "call" and node.value in CONTRAST_CALLS:
            return self._apply(CONTRAST_CALLS[node.value], node, self._any_argument)
        return self._evaluate(node)

    def learning_arguments(self, call: Node) -> dict[str, Item]:
        """Those of a call such as `scale(x)`, by the names of its parameters, with the defaults."""
        items = [self._learning_argument(call, position) for position in range(len(call.args))]
        bound = _bind(LEARNING[call.value], call, items, State())
        bound.apply_defaults()
        return {name: item for name, item in bound.arguments.items() if name != "state"}

    def _labels(self, node: Node) -> Categorical:
        if node.kind == "name":
            return self.table.labels(node.value)
        return as_factor(self._evaluate(node), self.table.num_rows)

    def _numeric(self, node: Node) -> Numeric:
        return self._to_numeric(self._evaluate(node), node)

    def _to_numeric(self, item: Item, node: Node) -> Numeric:
        if isinstance(item, Categorical) or (isinstance(item, Numbers) and len(item.columns) == 1):
            return as_numbers(item, node.name).columns[0]
        if not isinstance(item, np.ndarray | int | float):
            raise LmmError(f"{node.text} is neither a number nor one numeric column.")
        return item

    def _operand(self, node: Node) -> Item:
        """Numbers, or a list or a matrix of them."""
        item = self._evaluate(node)
        return item if isinstance(item, _SEVERAL) else self._to_numeric(item, node)

    def _evaluate(self, node: Node) -> Item:
        if node.kind == "name":
            if node.value in _UNLESS_COLUMNS and node.value not in self.table:
                return _UNLESS_COLUMNS[node.value]
            value = self.table.value(node.value)
            return value.columns[0] if isinstance(value, Numbers) else value
        if node.kind == "number":
            return float(node.value)
        if node.kind == "string":
            return node.value
        if node.kind == "constant":
            return CONSTANTS[node.value]
        if node.kind == "group":
            return self._evaluate(node.args[0])
        if node.kind == "list":
            return python_list(self._entries(node))
        if node.kind == "call":
            return _tidy(self._call(node))
        return _tidy(self._operation(node))

    def _entries(self, node: Node) -> list[Item]:
        if node.kind == "list" and any(node.tags):
            raise LmmError(f"{node.text} may hold only constants, without names.")
        items: list[Item] = []
        size = 0
        for item in map(self._evaluate, node.args):
            items.append(item)
            size += len(concatenate([item])) if len(node.args) > 1 else 0
            check_length(size)
        return items

    def _operation(self, node: Node) -> Item:
        symbol = node.value
        if symbol == "%in%" or symbol in _COMPARISONS:
            return self._comparison(node)
        if symbol in _ARITHMETIC:
            # One at a time, so that a long sum does not hold a column for each of its parts.
            operands = map(self._operand, node.args)
            if node.kind == "prefix":
                return _computed(np.multiply, next(operands), -1.0 if symbol == "-" else 1.0)
            total = next(operands)
            total = float(total) if isinstance(total, bool) else total
            for operator, operand in zip(node.tags[1:] or [symbol], operands, strict=True):
                total = _computed(_ARITHMETIC[operator], total, operand)
            return total
        if symbol == ":" and any(arg.kind == "name" and arg.value in self.table for arg in node.args):
            raise LmmError(_RANGE_OR_INTERACTION)
        x, *others = (np.multiply(self._numeric(arg), 1.0) for arg in node.args)
        if symbol == "!":
            return truth(x == 0, np.isnan(x))
        (y,) = others
        if symbol == ":":
            if x.ndim or y.ndim or not abs(y - x) < MAX_LIST:
                raise LmmError(_RANGE_OR_INTERACTION)
            return sequence(float(x), float(y))
        # As in R, one side can settle the answer although the other is missing.
        settled = (x == 0) | (y == 0) if symbol == "&" else (abs(x) > 0) | (abs(y) > 0)
        return truth(settled != (symbol == "&"), ~settled & (np.isnan(x) | np.isnan(y)))

    def _comparison(self, node: Node) -> Item:
        symbol, (first, second) = node.value, node.args
        if first.kind == "string" and symbol in ("==", "!="):
            first, second = second, first
        left, right = self._evaluate(first), self._evaluate(second)
        is_factor = isinstance(left, Categorical) and left.origin != "logical"
        if symbol == "%in%" or (symbol in ("==", "!=") and (is_factor or isinstance(right, str))):
            factor = self._labels(first)
            if factor.origin == "time":
                raise LmmError(why_not_numeric(factor, first.name))
            if symbol != "%in%" and isinstance(right, Categorical) and right.origin in ("text", "declared"):
                return _same_labels(factor, right, equal=symbol == "==")
            if not isinstance(right, str | int | float) and not (
                symbol == "%in%" and isinstance(right, list | Matrix)
            ):
                raise LmmError(f"{first.text} can only be compared with labels, or with %in% c(...).")
            wanted = set(map(spelled, concatenate([right])))
            found = np.array([spelled(label) in wanted for label in factor.levels.tolist()], bool)
            missing = None if symbol == "%in%" else factor.missing()
            return logical(factor.lookup(found != (symbol == "!="), False), missing)
        x, y = self._to_numeric(left, first), self._to_numeric(right, second)
        return truth(_COMPARISONS[symbol](x, y), np.isnan(x) | np.isnan(y))

    def _call(self, node: Node) -> Item:
        name = function_of(node)
        if name == "[" and node.tags == ("", "") and _is_rs_list(node.args[0]):
            return self._entries_at(node)
        if name not in FUNCTIONS:
            raise no_such_function(name, _shortened(node.text))
        if name != "c":
            require_room(len(node.args) * self.table.num_rows, f"the arguments of {name}()", "Use fewer.")
        if name in PLAIN:
            return self._apply(PLAIN[name], node, self._plain_argument)
        if name in LEARNING:
            return self._apply(LEARNING[name], node, self._learning_argument, learns=True)
        if name in ("paste", "paste0") and not names_in([node]):
            return self._apply(paste if name == "paste" else _paste0, node, self._any_argument)
        if function := ON_LABELS.get(name) or OF_LEVELS.get(name):
            return self._apply(function, node, self._factor_argument, learns=True)
        if name == "ave":
            return self._apply(ave, node, self._group_argument, learns=True)
        if name in CONVERSIONS:
            return self._conversion(node)
        if name == "c":
            items = self._entries(node)
            is_column = len(items) == 1 and isinstance(items[0], np.ndarray | Categorical)
            return items[0] if is_column else concatenate(items)
        if name in ("cbind", "rbind", "np.column_stack"):
            items = [self._evaluate(arg) for arg in node.args]
            if name == "rbind" or not any(isinstance(item, np.ndarray | Categorical) for item in items):
                matrix = bind_constants(items, node.tags, by_row=name == "rbind")
                return replace(matrix, is_pythons=name == "np.column_stack")
            pairs = zip(node.tags, node.args, strict=True)
            return bind_columns(
                items, [tag or (arg.value if arg.kind == "name" else "") for tag, arg in pairs]
            )
        stateless = ON_ANYTHING.get(name) or ON_CONSTANTS.get(name) or CONTRAST_CALLS[name]
        return self._apply(stateless, node, self._any_argument)

    def _entries_at(self, node: Node) -> Item:
        entries, index = map(self._evaluate, node.args)
        if not isinstance(entries, list) or not isinstance(index, list | float):
            raise no_such_function("[", node.text)
        picked = [entries[at] for at in positions_in(index, len(entries), 1, "a position")]
        return picked[0] if len(picked) == 1 else picked

    def _conversion(self, node: Node) -> Item:
        if node.tags != ("",):
            raise LmmError(f"{node.value}() takes one argument.")
        item, state = self._evaluate(node.args[0]), self.learned.setdefault(node.text, {})
        if state.get("origin") == "declared" or (isinstance(item, Categorical) and item.origin != "logical"):
            item = level_numbers(state, as_factor(item, self.table.num_rows))
        state.setdefault("origin", "number")
        numbers = np.multiply(self._to_numeric(item, node.args[0]), 1.0)
        return np.trunc(numbers) if node.value == "as.integer" else numbers

    def _any_argument(self, call: Node, position: int) -> Item:
        return self._evaluate(call.args[position])

    def _plain_argument(self, call: Node, position: int) -> Item:
        arg = call.args[position]
        is_bound = call.value == "clip" and arg.text in ("None", "NULL")
        return self._evaluate(arg) if is_bound else self._operand(arg)

    def _factor_argument(self, call: Node, position: int) -> Item:
        arg = call.args[position]
        if call.value == "unique" and arg.kind != "name":  # It may be a list.
            item = self._evaluate(arg)
            return item if isinstance(item, list) else as_factor(item, self.table.num_rows)
        if takes_labels(call, position):
            return self._labels(arg)
        is_coding = call.value == "C" and call.tags[position] != "levels"
        return self.coding(arg) if is_coding else self._evaluate(arg)

    def _learning_argument(self, call: Node, position: int) -> Item:
        keyword, arg = call.tags[position], call.args[position]
        if keyword != "x" and (position > 0 or keyword):
            return self._evaluate(arg)
        if (arg.kind, arg.value, arg.tags) == ("call", "na.omit", ("",)) and call.value in _OF_SOME_ROWS:
            return self._numeric(arg.args[0])
        if (arg.kind, arg.value, arg.tags) != ("call", "[", ("", "")) or call.value not in _OF_SOME_ROWS:
            return self._numeric(arg)
        chosen = self._evaluate(arg.args[1])
        if not isinstance(chosen, Categorical) or chosen.origin != "logical":
            raise LmmError("rows are picked by a condition, as in mean(x[t == 0]).")
        return np.where(chosen.codes == 1, self._numeric(arg.args[0]), np.nan)

    def _group_argument(self, call: Node, position: int) -> Item:
        is_group = position > 0 and not call.tags[position]
        return self._labels(call.args[position]) if is_group else self._learning_argument(call, position)

    def _apply(
        self,
        function: Callable[..., Item],
        node: Node,
        read: Callable[[Node, int], Item],
        *,
        learns: bool = False,
    ) -> Item:
        items = [read(node, position) for position in range(len(node.args))]
        state = self.learned.setdefault(node.text, {}) if learns else None

        def result(*items: Item) -> Item:
            if len(items) == 1 and not node.tags[0] and _takes_one(function, learns):
                return function(state, *items) if learns else function(*items)
            bound = _bind(function, node, items, state)
            return function(*bound.args, **bound.kwargs)

        try:
            return _computed(result, *items) if read == self._plain_argument else result(*items)
        except LmmError:
            raise
        except (TypeError, ValueError) as error:
            raise LmmError(f"an argument of {node.value}() has the wrong type or value ({error}).") from error


_signature = lru_cache(maxsize=512)(inspect.signature)


@lru_cache(maxsize=512)
def _takes_one(function: Callable[..., object], learns: bool) -> bool:
    """Most calls have one argument, and matching it each time would cost more than a small column does."""
    try:
        _signature(function).bind(*[None] * (1 + learns))
    except TypeError:
        return False
    return True


def _bind(
    function: Callable[..., object], call: Node, items: Sequence[Item], state: State | None
) -> inspect.BoundArguments:
    """As in R, a keyword may be cut short where that leaves no doubt, and the rest fill the gaps."""
    signature, positional, keywords = _signature(function), list[object]([] if state is None else [state]), {}
    names = list(signature.parameters)[len(positional) :]
    for tag, item in zip(call.tags, items, strict=True):
        if not (keyword := tag.replace(".", "_")):
            positional.append(item)
            continue
        longer = [name for name in names if name.startswith(keyword)]
        if (keyword := longer[0] if len(longer) == 1 else keyword) in keywords:
            raise LmmError(f"'{tag}' is given twice.")
        keywords[keyword] = item
    for place, (name, parameter) in enumerate(signature.parameters.items()):
        if (
            name in names
            and name in keywords
            and place < len(positional)
            and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        ):
            positional.insert(place, keywords.pop(name))
    try:
        return signature.bind(*positional, **keywords)
    except TypeError as error:
        takes = ", ".join(name.rstrip("_").replace("_", ".") for name in names)
        raise LmmError(f"{error}. {call.value}() takes: {takes}.") from None


def _computed(function: Callable[..., Item], *items: Item) -> Item:
    if any(isinstance(item, _SEVERAL) for item in items):
        return elementwise(function, items)
    return _tidy(function(*items))


def _same_labels(left: Categorical, right: Categorical, *, equal: bool) -> Categorical:
    own, other = (object_array([spelled(label) for label in each.levels.tolist()]) for each in (left, right))
    same = left.lookup(locate(own, other), -1) == right.codes
    return logical(same == equal, (left.codes < 0) | (right.codes < 0))


def _paste0(*items: Item) -> Item:
    return paste(*items, sep="")


def _is_rs_list(node: Node) -> bool:
    """Whether it is spelled as only R does, so that its entries count from 1."""
    if node.kind == "name":
        return node.value in NAMED_LISTS
    return node.kind == "call" and node.text.startswith(f"{function_of(node)}(") and node.value in _R_LISTS


def _chooses(node: Node) -> bool:
    return any(
        part.kind == "call" and part.value in ("ifelse", "np.select", "replace") for part in node.walk()
    )


def _shortened(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:197]}..."


def _tidy(item: Item) -> Item:
    """NumPy's scalars as Python's, and its vectors as float64 or as a logical factor."""
    if not isinstance(item, np.ndarray | np.generic):
        return item
    if item.ndim == 0:
        return item.item()
    vector = np.asarray(item)
    return logical(vector.view(np.bool_)) if vector.dtype == bool else vector.astype(np.float64, copy=False)
