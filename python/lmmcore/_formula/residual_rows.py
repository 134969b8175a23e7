"""The residuals of rows that were not fitted, numbered as those that were."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._common.types import Codes, Floats, Mask, Sparse
from .._errors import LmmError
from .._labels import Labels, locate, object_array
from ..core import Grouping, Residual
from .residual import as_covariate
from .residual_checks import inspect_groups, refuse_repeats
from .residual_labels import ResidualArrays, ResidualLabels, name_of
from .tables.table import NewTable, TableLike
from .tables.times import locate_visits
from .tables.values import Categorical
from .text.syntax import Node
from .variables.expressions import Evaluator, Learned, as_numbers
from .variables.frame import Rows
from .variables.groups import GroupLevels, group_rows


def residual_on(
    labels: ResidualLabels,
    learned: Learned,
    tables: Sequence[tuple[TableLike, Mask | None]],
    *,
    correlated: bool,
    means: Floats | None = None,
) -> Residual:
    """For the kept rows of some tables, one after the other. It takes the fit's parameters.

    Args:
        labels: The fit's.
        learned: The states of the fit's calls.
        tables: Each with a mask of its rows, or None for all.
        correlated: Whether to read the times too, and not only what the variance depends on. Those of the
            first table must be distinct in a group. Either way, each row comes as a group of its own.
        means: The rows' predictions, with any offset, for a variance that depends on the fitted values.
    """
    formula, rows = labels.formula, _Stacked(labels, learned, tables, correlated)
    covariates = []
    for function in formula.functions:
        column = means if function.covariate is None else rows.numbers(function.covariate)
        assert column is not None
        # A row that is not estimable has no prediction, and needs no variance.
        covariates.append(as_covariate(function, np.nan_to_num(column, nan=1.0), Rows(rows.size, None)))
    arrays = ResidualArrays(
        arms=rows.levels(formula.arms, labels.arms),
        strata=rows.levels(formula.strata, labels.strata),
        covariates=covariates,
    )
    if formula.is_heterogeneous and formula.time is not None and labels.schedule is not None:
        arrays = arrays._replace(visits=rows.visits(formula.time, labels.schedule.labels))
    if not formula.name:
        return arrays.for_core(labels, cov=_identity(rows.size) if labels.has_known_cov else None)

    by_visit = formula.structure == "us" or (formula.is_heterogeneous and not formula.has_distances)
    places, visits = [np.zeros(rows.size) for _ in formula.places], labels.visits
    if formula.name == "cs":
        # Its rows are interchangeable, and so may come at any time.
        times = [rows.factor(node) for node in formula.places if correlated]
        places, visits = [each.codes.astype(np.float64) for each in times], times[0].levels if times else None
        labels = replace(labels, visits=visits)
    elif visits is not None and (correlated or by_visit):
        places = [rows.visits(formula.places[0], visits).astype(np.float64)]
    elif correlated:
        places = [rows.numbers(node) for node in formula.places]
    if correlated and (first := _Stacked(labels, learned, tables[:1], correlated)).size:
        grouping, groups = first.groups(formula.groups)
        arms = None if arrays.arms is None else arrays.arms[: first.size]
        own = ResidualArrays(grouping, [each[: first.size] for each in places], arms=arms)
        refuse_repeats(formula, [inspect_groups(labels, own, groups, visits)])
    alone = Grouping(np.arange(rows.size, dtype=np.int32), rows.size)
    return arrays._replace(groups=alone, places=places).for_core(labels)


def _identity(size: int) -> Sparse:
    """The variance of a new row is then given by its weight."""
    from scipy import sparse

    return sparse.identity(size, format="csr")


class _Stacked:
    """Reads a variable from the kept rows of all tables, and refuses what the fit cannot place."""

    def __init__(
        self,
        labels: ResidualLabels,
        learned: Learned,
        tables: Sequence[tuple[TableLike, Mask | None]],
        correlated: bool,
    ) -> None:
        self._advice = "leave out given=" if correlated else "use interval='confidence'"
        self._text, self._parts = labels.formula.text, list[tuple[Evaluator, Mask]]()
        for data, keep in tables:
            table = NewTable(data, labels.formula.columns())
            self._parts.append(
                (Evaluator(table, learned), np.ones(table.num_rows, bool) if keep is None else keep)
            )
        self.size = sum(int(keep.sum()) for _, keep in self._parts)

    def numbers(self, node: Node) -> Floats:
        parts = [as_numbers(reader.value(node), node.name).columns[0][keep] for reader, keep in self._parts]
        self._require(np.isfinite(column := np.concatenate(parts)), node.name)
        return column

    def visits(self, node: Node, fitted: Labels) -> Codes:
        def read(reader: Evaluator) -> Codes:
            given = reader.labels(node)
            return given.lookup(locate_visits(given.levels, fitted), -1)

        return self._codes(read, node.name)

    def levels(self, nodes: Sequence[Node], fitted: GroupLevels | None) -> Codes | None:
        if fitted is None:
            return None
        found = self._codes(
            lambda reader: fitted.locate([reader.labels(node) for node in nodes]), fitted.name
        )
        return np.argsort(fitted.order).astype(np.int32)[found]

    def groups(self, nodes: Sequence[Node]) -> tuple[Grouping, GroupLevels]:
        keys, names = tuple(node.text for node in nodes), tuple(node.name for node in nodes)
        return group_rows(name_of(nodes), keys, names, [self.factor(node) for node in nodes])

    def factor(self, node: Node) -> Categorical:
        known, codes = object_array([]), list[Codes]()
        for reader, keep in self._parts:
            given = reader.labels(node).take(keep).without_unused()
            positions = (
                locate(given.levels, known) if len(known) else np.full(len(given.levels), -1, np.int32)
            )
            is_new = positions < 0
            positions[is_new] = len(known) + np.arange(is_new.sum())
            known = np.concatenate([known, given.levels[is_new].astype(object)]) if codes else given.levels
            codes.append(given.lookup(positions, -1))
        self._require((joined := np.concatenate(codes)) >= 0, node.name)
        return Categorical(joined, known, "declared", complete=True)

    def _codes(self, read: Callable[[Evaluator], Codes], name: str) -> Codes:
        codes = np.concatenate([read(reader)[keep] for reader, keep in self._parts])
        self._require(codes >= 0, name)
        return codes

    def _require(self, is_placed: Mask, name: str) -> None:
        if not is_placed.all():
            raise LmmError(
                f"Some new rows have a visit or level that residual={self._text!r} was not fitted to, or "
                f"miss it, so their variance is unknown: see {name!r}. Drop them, or {self._advice}."
            )
