"""What `cluster=` and `by=` stand for."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import LmmError
from .._formula.response import read_on_rows
from .._formula.tables.libraries import ColumnLike
from .._formula.tables.values import Categorical
from .._formula.tables.vectors import to_factor
from .._formula.variables.groups import GroupLevels
from .._model_data import ModelData
from .._results.tables import ByGrouping
from .._wording import did_you_mean, listing
from ..core import Grouping


def model_groupings(model: ModelData) -> ByGrouping[Grouping]:
    """Those of the random terms and of the residuals' correlation, by name. That of mm() splits no rows."""
    shared = model.bound.spec.formula.memberships
    groupings = ByGrouping(
        {term.name: term.grouping for term in model.bound.terms if term.name not in shared}
    )
    residual, labels = model.design.residual, model.bound.residual_labels
    if residual is not None and residual.grouping is not None:
        nodes = () if labels is None else labels.formula.groups
        name = ":".join(node.name for node in nodes) or "residual_cov"
        groupings[groupings.spelling(name) or name] = residual.grouping
    return groupings


def read_cluster(model: ModelData, cluster: str | ColumnLike) -> Grouping:
    """`cluster` names a grouping, or has a label for each row."""
    if isinstance(cluster, str):
        model.require_one_level("cluster=", cluster)
        groupings = model_groupings(model)
        if cluster not in groupings:
            names = listing(list(groupings)) or "none"
            raise LmmError(
                f"cluster={cluster!r} is not among the model's groupings ({names}), and a fit does not keep "
                f"the table. Give the labels, as in cluster=data[{cluster!r}]."
            )
        return groupings[cluster]
    labels = read_on_rows(cluster, model.bound.rows, "cluster", as_labels=True)
    assert isinstance(labels, Categorical)
    if (missing := labels.codes < 0).any():
        raise LmmError(
            f"cluster is missing in {model.bound.rows.where(missing)}. Fill it in, or fit without those rows."
        )
    return Grouping.from_labels(labels.codes)[0]


def read_groups(model: ModelData, by: str | ColumnLike, option: str) -> tuple[Grouping, pd.Index]:
    """Groups of rows, numbered in the order of display, and their labels.

    `by` names a grouping or a column of the fixed effects, or has a label for each row.
    """
    bound, residual = model.bound, model.design.residual
    levels = ByGrouping({name: group.levels for name, group in bound.spec.groups.items()})
    if isinstance(by, str) and by in levels:
        model.require_one_level(f"{option}=", by)
        return _in_order(bound.terms[ByGrouping(bound.spec.groups)[by].terms[0]].grouping, levels[by])
    if (places := bound.residual_places) is not None:
        assert residual is not None and residual.grouping is not None
        levels[places.groups.name] = places.groups
        if isinstance(by, str) and by in levels:
            return _in_order(residual.grouping, places.groups)
    # A column is kept as floats, in which larger whole numbers have merged.
    inputs = {
        name: value
        for name, value in bound.inputs.items()
        if isinstance(value, Categorical) or not (np.abs(value.columns[0]) >= 2**53).any()
    }
    if isinstance(by, str) and by not in inputs:
        kept = list({**levels, **inputs})
        raise LmmError(
            f"The fit has not kept a column {by!r}.{did_you_mean(by, kept)} It has "
            f"{listing(kept, 10) or 'none'}. For another, give its labels, as in {option}=data[{by!r}]."
        )
    value = inputs[by] if isinstance(by, str) else read_on_rows(by, bound.rows, option, as_labels=True)
    labels = value if isinstance(value, Categorical) else to_factor(value.columns[0])
    if (missing := labels.codes < 0).any():
        raise LmmError(
            f"{option} is missing in {bound.rows.where(missing)}. Fill it in, or fit without those rows."
        )
    labels, name = labels.without_unused().sorted(), by if isinstance(by, str) else getattr(by, "name", None)
    index = pd.Index(labels.levels.tolist(), name=name, tupleize_cols=False)
    return Grouping(labels.codes.astype(np.int32), len(index)), index


def _in_order(grouping: Grouping, levels: GroupLevels) -> tuple[Grouping, pd.Index]:
    return Grouping(np.argsort(levels.order).astype(np.int32)[grouping.codes], len(levels)), levels.index()
