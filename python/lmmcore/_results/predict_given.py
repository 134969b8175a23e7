"""Predictions for new rows, given the responses of others."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import numpy as np

from .._common.checks import positive_number
from .._common.types import Floats
from .._errors import LmmError
from .._formula.given_rows import GivenRows, bind_given
from .._formula.residual_rows import residual_on
from .._formula.spec import NewRows
from .._formula.tables.libraries import ColumnLike
from .._formula.tables.table import TableLike
from .._model_data import ModelData, effective_coef
from .._wording import listing
from ..core import Prediction, Solution
from .predict import require_unseen_residuals, without_inestimable

# For a variance that depends on the fitted values: the rounds, those before damping, and the relative change
# of those values at which they stand still.
_MOST_ROUNDS, _UNDAMPED_ROUNDS, _STILL = 500, 10, 1e-10


class GivenPrediction(NamedTuple):
    """For the complete rows of the new table. The errors are None without an interval."""

    new: NewRows
    mean: Floats
    se: Floats | None
    df: Floats | None


def predict_given(
    model: ModelData,
    solution: Solution,
    tables: tuple[TableLike, TableLike],
    allow_new_groups: bool,
    weights: str | float | ColumnLike | None,
    interval: str | None = None,
    df: str = "normal",
) -> GivenPrediction:
    """`tables` are the given one and the new one."""
    _require_applicable(model)
    bound, labels = model.bound, model.bound.residual_labels
    column, new_weights = _read_weights(model, weights, interval == "prediction")
    is_number = isinstance(new_weights, numbers.Real)
    rows = bind_given(
        bound.spec, labels, tables, (column, None if is_number else new_weights), allow_new_groups
    )
    given, new = rows.given, rows.new
    if solution.rank < given.X.num_columns and (unknown := ~model.design.is_estimable(given.X)).any():
        raise LmmError(
            f"In given=, the mean of {given.rows.where(unknown)} depends on the aliased "
            f"{listing(model.aliased())}, so nothing can be learned from the response. Drop such rows."
        )
    if interval == "prediction":
        require_unseen_residuals(model, new, None if rows.groups is None else rows.groups[len(rows.y) :] >= 0)
    stacked = _Stacked(
        model, solution, tables, rows, positive_number(new_weights, "weights") if is_number else 1.0
    )
    found = stacked.predict(stacked.settled_means(), interval, df)
    mean = found.estimate if new.offset is None else found.estimate + new.offset
    return GivenPrediction(new, without_inestimable(model, solution, new, mean), found.se, found.df)


def _require_applicable(model: ModelData) -> None:
    labels = model.bound.residual_labels
    if labels is not None and labels.has_known_cov:
        raise LmmError(
            "given= does not go with residual_cov=, which says nothing of how other rows correlate."
        )
    if related := model.known_groupings():
        raise LmmError(
            f"given= does not go with known=: the levels of {listing(related)} are related, so the rows of "
            "some are not all that is known of them. Fit the model with those rows."
        )
    model.require_one_level("given=")
    if not model.bound.terms and (labels is None or not labels.formula.name):
        raise LmmError(
            "The model has neither random terms nor a correlation in residual=, so one row says nothing "
            "about another. Leave out given=."
        )


def _read_weights(
    model: ModelData, weights: str | float | ColumnLike | None, is_observed: bool
) -> tuple[str | None, str | float | ColumnLike | None]:
    """The column of the given rows' weights, and the new rows' weights if they matter."""
    labels = model.bound.residual_labels
    matter = is_observed or (labels is not None and bool(labels.formula.name))
    column = weights if isinstance(weights, str) else model.bound.spec.weights_column
    if column is None and model.is_weighted:
        raise LmmError(
            "The fit's weights were an array, so those of the given rows are unknown. Put them in a column, "
            "and name it with weights=."
        )
    if weights is None or isinstance(weights, str):
        return column, column if matter else None
    if not matter:
        raise LmmError(
            "The new rows' weights matter only to interval='prediction' and to correlated residuals. For "
            "those of the given rows, give weights= a column's name."
        )
    return column, weights


class _Stacked:
    """The given rows and then the new ones, as the core takes them."""

    def __init__(
        self,
        model: ModelData,
        solution: Solution,
        tables: tuple[TableLike, TableLike],
        rows: GivenRows,
        weight: float,
    ) -> None:
        self._bound, self._solution, self._rows = model.bound, solution, rows
        both = rows.given, rows.new
        self._tables = [(table, each.rows.keep) for table, each in zip(tables, both, strict=True)]
        self._terms = [
            (
                np.concatenate([each.codes[term.name] for each in both]),
                np.vstack([each.Z[t].to_array() for each in both]),
            )
            for t, term in enumerate(model.bound.terms)
        ]
        self._weights = np.concatenate(
            [_or_constant(each.weights, each, own) for each, own in zip(both, (1.0, weight), strict=True)]
        )
        self._offset = np.concatenate([_or_constant(each.offset, each, 0.0) for each in both])

    def predict(self, means: Floats | None, interval: str | None = None, df: str = "normal") -> Prediction:
        """`means` are the fitted values of all rows, for a variance that depends on them."""
        labels, (given, y, new, groups) = self._bound.residual_labels, self._rows
        residual = None
        if labels is not None:
            residual = residual_on(
                labels, self._bound.spec.learned, self._tables, correlated=True, means=means
            )
        return self._solution.predict_given(
            y - self._offset[: len(y)],
            given.X,
            new.X,
            self._terms,
            weights=self._weights,
            residual=residual,
            groups=groups,
            interval=interval,
            df=df,
        )

    def settled_means(self) -> Floats | None:
        """As in the fit, the fitted values are those that their own variances give. None if not needed."""
        labels, (given, _, new, _) = self._bound.residual_labels, self._rows
        if labels is None or not labels.formula.of_fitted:
            return None
        coef = effective_coef(self._solution)
        means = np.concatenate([given.X.times(coef), new.X.times(coef)]) + self._offset
        for done in range(_MOST_ROUNDS):
            change = self.predict(means).fitted + self._offset - means
            if np.abs(change).max(initial=0) <= _STILL * np.abs(means).max(initial=0):
                return means
            means = means + change * min(1.0, _UNDAMPED_ROUNDS / (done + 1)) ** 0.5
        raise LmmError(
            "The residual variance depends on the fitted values, and those of the given rows did not settle. "
            "Look for a response that is far from what the fit expects."
        )


def _or_constant(values: Floats | None, rows: NewRows, constant: float) -> Floats:
    return np.full(rows.X.num_rows, constant) if values is None else values
