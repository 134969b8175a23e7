"""Estimated marginal means or slopes, and their comparisons, as in emmeans."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.checks import choice, read_level
from .._common.keywords import refuses_unknown
from .._common.types import Floats, Mask, Names, Positions
from .._errors import LmmError
from .._formula.grid import Grid
from .._formula.response_scale import to_response
from .._formula.slopes import marginal_slopes
from .._model_data import ModelData, effective_coef
from .._wording import listing, printable, printable_lines, show
from ..core import Design, Solution, Tester, require_room
from .adjustments import adjusted, by_dunnett
from .contrast_weights import WeightsLike, find_mean, labels_of, read_weights
from .tables import combination_table, read_side, t_table, warn_of_inestimable, warn_of_single_clusters

_MAX_PAIRS = 1_000_000

# Of the matrix of contrasts, while they are tested.
_WORKING_COPIES = 4
# A weighted sum that is less than this share of its parts is zero but for rounding.
_CANCELLED = 1e-13
_ADJUSTMENTS, _ADJUSTMENTS_ELSEWHERE = (
    ("dunnett", "holm", "bonferroni", "none"),
    {"mvt": "dunnett", "dunnettx": "dunnett"},
)
_LEAVE_OUT = "Leave such levels out with at="


class _Families(NamedTuple):
    """The means, split by the columns of `within`."""

    places: Positions  # families x members: their rows in the table
    members: pd.Index
    outer: list[pd.Index]  # the levels of each of those columns

    def index_for(self, contrasts: list[Hashable]) -> pd.Index:
        """For the same contrasts in every family."""
        index = pd.Index(contrasts, name="contrast", tupleize_cols=False)
        return pd.MultiIndex.from_product([*self.outer, index]) if self.outer else index


class MeansData(NamedTuple):
    """What a plot needs to know of marginal means, besides their table."""

    model: ModelData
    solution: Solution
    by: list[str]
    is_discrete: list[bool]  # for each of `by`
    slope_in: str | None


@refuses_unknown
class MarginalMeans:
    """The result of `Fit.marginal_means` or `Fit.marginal_slopes`.

    Print it for its table, with what was averaged over and where the covariates were held.
    """

    def __init__(
        self,
        model: ModelData,
        solution: Solution,
        by: Names,
        at: Mapping[str, object] | None,
        weights: str,
        tester: Tester,
        slope_in: str | None = None,
    ) -> None:
        self._model, self._solution = model, solution
        self._tester, self._slope_in = tester, slope_in
        proportional = choice(weights, "weights", ("equal", "proportional")) == "proportional"
        if not isinstance(at, Mapping | None):
            raise LmmError(f"at must be a dict such as {{'x': [0, 10]}}, not {show(at)}.")
        by = _as_list(by)
        self._grid = grid = Grid(model.bound, by, at or {})
        self._by = self._columns(by, "by")
        self._L, self._offset = (
            grid.averages(self._by, proportional=proportional)
            if slope_in is None
            else marginal_slopes(model.bound.spec, grid, slope_in, self._by, proportional=proportional)
        )
        self._notes = grid.describe(self._by, proportional=proportional)
        self._coef = effective_coef(solution)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the means. It is robust, or Kenward and Roger's, if their standard errors are."""
        index, known = self._index(self._by), self._model.design.is_estimable(self._L)
        warn_of_inestimable(self._model, known, index, _LEAVE_OUT)
        matrix = self._tester.covariance(self._L * known[:, None])
        matrix[~known] = matrix[:, ~known] = np.nan
        return pd.DataFrame(matrix, index, index.copy())

    def table(self, *, level: float = 0.95, scale: str = "model") -> pd.DataFrame:
        """A row for each combination of `by`, with the columns of `Fit.coef_table`. The test is against 0.

        Args:
            level: The confidence of the intervals.
            scale: `"model"` is that of the formula's left side. `"response"` undoes a `log` or `sqrt` there,
                in the estimates and the limits. `se` is then by the delta method, and the test is unchanged.
        """
        level, scale = read_level(level), choice(scale, "scale", ("model", "response"), {"link": "model"})
        if scale == "response" and self._slope_in is not None:
            raise LmmError(
                "Slopes are on the scale of the formula's left side, and cannot be transformed back as means "
                "are. Compare marginal_means() at two values."
            )
        self._require_room(len(self._L))
        means, index = self._L @ self._coef + self._offset, self._index(self._by)
        table = combination_table(self._model, self._tester, self._L, means, index, level, 0, _LEAVE_OUT)
        if scale == "model":
            return table
        values = table[["estimate", "lower", "upper"]].to_numpy().T
        (estimate, *ends), slopes = to_response(self._model.bound.spec, values)
        se = table["se"] * np.abs(slopes[0])
        return table.assign(estimate=estimate, se=se, lower=np.minimum(*ends), upper=np.maximum(*ends))

    def pairwise(
        self,
        *,
        adjust: str = "tukey",
        within: Names | None = None,
        level: float = 0.95,
        reverse: bool = False,
    ) -> pd.DataFrame:
        """The difference of each pair of means, with p-values and intervals adjusted for their number.

        Args:
            adjust: `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`. Holm's method has no intervals of its
                own, so it shows Bonferroni's.
            within: One or more of the columns in `by`. Means are compared only within each of their
                combinations, and each is a family of its own.
            level: The confidence that all intervals of a family hold together.
            reverse: Whether each row is the later mean less the earlier. The rows keep their order.
        """
        adjust, level = choice(adjust, "adjust", ("tukey", "holm", "bonferroni", "none")), read_level(level)
        if not isinstance(reverse, bool | np.bool_):
            raise LmmError(f"reverse must be True or False, not {show(reverse)}.")
        families = self._families(within)
        num_families, size = families.places.shape
        if not 0 < (num_pairs := num_families * size * (size - 1) // 2) <= _MAX_PAIRS:
            raise LmmError(
                f"There are {num_pairs:,} pairs of means; there must be 1 to {_MAX_PAIRS:,}. Choose "
                "other columns in by or within, or other values in at."
            )
        self._require_room(len(self._L))
        left, right = np.triu_indices(size, 1)[:: -1 if reverse else 1]
        first, second = families.places[:, left].ravel(), families.places[:, right].ravel()
        labels = labels_of(families.members)
        index = families.index_for([f"{labels[i]} - {labels[j]}" for i, j in zip(left, right, strict=True)])
        known = _are_estimable_differences(self._model.design, self._L, first, second)
        warn_of_inestimable(self._model, known, index, _LEAVE_OUT)
        estimate, se, df = np.full((3, num_pairs), np.nan)
        means = (self._L - self._L[0]) @ self._coef + (self._offset - self._offset[0])
        estimate[known] = (means[first] - means[second])[known]
        se[known], df[known], understated = self._tester.pairs(self._L[families.places], known)
        warn_of_single_clusters(self._tester, understated)
        table = t_table(estimate, se, df, level, index)
        _mark_certain(table, self._offset[first] != self._offset[second], 0)
        return adjusted(table, num_families, adjust, level)

    def against(
        self,
        control: Hashable,
        *,
        adjust: str = "dunnett",
        within: Names | None = None,
        level: float = 0.95,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Each mean less that of a control, with p-values and intervals adjusted for their number.

        Args:
            control: Its level. If several columns of `by` are not in `within`, a tuple with a level of each.
            adjust: `"dunnett"` takes the multivariate t distribution, with the comparisons' own correlations.
                `"holm"`, `"bonferroni"` and `"none"` are as in `pairwise`.
            within: As in `pairwise`. Each family has its own control.
            level: As in `pairwise`.
            alternative: As in `Fit.estimate`.
        """
        families = self._families(within)
        base, labels = find_mean(families.members, control, "control"), labels_of(families.members)
        if len(labels) < 2:
            raise LmmError(
                "The control is the only mean. Choose other columns in by or within, or add to at."
            )
        self._require_room(len(self._L))
        others = np.delete(np.arange(len(labels)), base)
        parts = np.column_stack([self._L, self._offset])[families.places]
        treated, controls = parts[:, others], parts[:, [base]]
        rows = _without_rounding(treated - controls, np.abs(treated) + np.abs(controls))
        index = families.index_for([f"{labels[j]} - {labels[base]}" for j in others])
        return self._compare(rows, index, adjust, level, alternative)

    def contrast(
        self,
        contrasts: Mapping[Hashable, WeightsLike],
        *,
        adjust: str = "none",
        within: Names | None = None,
        level: float = 0.95,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Weighted sums of the means, with the columns of `table`.

        Args:
            contrasts: `{name: weights}`. The weights are a number for each mean, in the order of `table`, or
                a dict or Series by level, in which those left out have 0. They need not sum to zero.
            adjust: As in `against`.
            within: As in `pairwise`. The weights are then for the means of one family.
            level: As in `pairwise`.
            alternative: As in `Fit.estimate`.
        """
        families = self._families(within)
        weights = read_weights(families.members, contrasts)
        self._require_room(max(len(self._L), len(weights) * len(families.places)))
        parts = np.column_stack([self._L, self._offset])[families.places]
        rows = _without_rounding(weights @ parts, np.abs(weights) @ np.abs(parts))
        return self._compare(rows, families.index_for(list(contrasts)), adjust, level, alternative)

    def __repr__(self) -> str:
        formula = self._model.bound.spec.formula
        left = None if formula.response is None else formula.nodes[formula.response]
        notes = [] if self._slope_in is None else [f"Slopes in {self._slope_in}"]
        notes += self._notes + (
            [] if left is None or left.kind == "name" else [f"On the scale of {left.name}"]
        )
        return "\n".join([printable_lines(repr(self.table())), *map(printable, notes)])

    def __lmmcore_data__(self) -> MeansData:
        is_discrete = [self._grid.axes[name].is_discrete for name in self._by]
        return MeansData(self._model, self._solution, self._by, is_discrete, self._slope_in)

    def _families(self, within: Names | None) -> _Families:
        outer = self._columns(() if within is None else within, "within")
        if strangers := [name for name in outer if name not in self._by]:
            raise LmmError(f"within names {listing(strangers)}. Put it in by too: by is {self._by}.")
        inner = [name for name in self._by if name not in outer]
        shape = [len(self._grid.axes[name].values) for name in self._by]
        order, members = [self._by.index(name) for name in outer + inner], self._index(inner)
        places = np.arange(len(self._L)).reshape(shape).transpose(order).reshape(-1, len(members))
        return _Families(places, members, self._levels(outer))

    def _compare(
        self, rows: Floats, index: pd.Index, adjust: str, level: float, alternative: str
    ) -> pd.DataFrame:
        """`rows` is families x contrasts x the weights of the coefficients, followed by a constant."""
        adjust = choice(adjust, "adjust", _ADJUSTMENTS, _ADJUSTMENTS_ELSEWHERE)
        level, side, flat = read_level(level), read_side(alternative), rows.reshape(len(index), -1)
        L, constants = flat[:, :-1], flat[:, -1]
        estimates = L @ self._coef + constants
        table = combination_table(self._model, self._tester, L, estimates, index, level, side, _LEAVE_OUT)
        _mark_certain(table, constants != 0, side)
        if adjust == "dunnett":
            return by_dunnett(table, len(rows), lambda own: self._tester.covariance(L[own]), level, side)
        return adjusted(table, len(rows), adjust, level, side)

    def _require_room(self, count: int) -> None:
        width = self._L.shape[1]
        require_room(
            _WORKING_COPIES * count * width,
            f"The tests of {count:,} marginal means of {width:,} fixed columns",
            "Use fewer columns in by, or fewer values in at.",
        )

    def _columns(self, names: Names, option: str) -> list[str]:
        columns = [self._grid.column(name, option) for name in _as_list(names)]
        if len(set(columns)) < len(columns):
            raise LmmError(f"{option} names a column twice: {listing(columns)}. Name each once.")
        return columns

    def _levels(self, names: list[str]) -> list[pd.Index]:
        return [
            pd.Index(self._grid.axes[name].values.copy(), name=name, tupleize_cols=False).infer_objects()
            for name in names
        ]

    def _index(self, names: list[str]) -> pd.Index:
        levels = self._levels(names) or [pd.Index(["overall"])]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)


def _as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def _are_estimable_differences(design: Design, L: Floats, first: Positions, second: Positions) -> Mask:
    """`Design.is_estimable` of L[first] - L[second], without forming it."""
    estimable = np.ones(len(first), bool)
    for direction in design.null_space(exact_zeros=True).T:
        along, reach = (L - L[0]) @ direction, np.abs(L - L[0]) @ np.abs(direction)
        rounding = 1e-7 * (reach[first] + reach[second]) + 1e-13 * (np.abs(L[0]) @ np.abs(direction))
        estimable &= np.abs(along[first] - along[second]) <= rounding
    return estimable


def _without_rounding(sums: Floats, sizes: Floats) -> Floats:
    """Thirds that cancel must do so exactly, or an estimable contrast would look aliased."""
    return np.where(np.abs(sums) > _CANCELLED * sizes, sums, 0.0)


def _mark_certain(table: pd.DataFrame, has_offset: Mask, side: int) -> None:
    """Means that differ by their offsets alone differ for certain."""
    is_certain = (table["se"].to_numpy() == 0) & has_offset
    signs = np.sign(table["estimate"].to_numpy()[is_certain])
    table.loc[is_certain, "t"] = np.copysign(np.inf, signs)
    table.loc[is_certain, "p"] = (side * signs < 0).astype(float)
