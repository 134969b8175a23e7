"""What a Model and all its Fits share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._common.types import AnyArray, Floats, frozen
from ._errors import LmmError
from ._formula import Bound
from ._formula.tables.sources import Collected, Data, collected
from .core import Design, Solution


class VarianceParts(NamedTuple):
    """Over the rows: the variance of the fixed part, and the mean variances of the others."""

    fixed: float
    random: dict[str, float]  # by grouping
    residual: float


class RowSummaries(NamedTuple):
    """What a saved fit knows of its rows. None stands for what the original did not know either."""

    response_name: str
    residual_quartiles: Floats | None
    variances: VarianceParts | None
    unweighted_root: Floats | None
    by_is_a_visit: bool
    has_extreme_variances: bool


class ModelData(NamedTuple):
    """The arrays of a formula, and the core's design that reads them in place."""

    bound: Bound
    design: Design
    saved: RowSummaries | None = None  # for a fit from a file

    @property
    def has_rows(self) -> bool:
        """False for chunks, Dask and saved fits. `bound` then holds compressed rows, or none."""
        return self.design.has_rows

    @property
    def sigma_is_known(self) -> bool:
        return self.design.sigma is not None

    @property
    def is_weighted(self) -> bool:
        """Whether the caller gave weights. Compressed rows have some in any case."""
        spec, labels = self.bound.spec, self.bound.residual_labels
        if self.has_rows:
            return self.bound.weights is not None
        return (
            spec.weights_column is not None or spec.weights_are_array or bool(labels and labels.has_known_cov)
        )

    @property
    def has_unweighted_rows(self) -> bool:
        """Whether there is an `unweighted_root`. Compressed rows cannot shed the user's weights."""
        if self.saved is not None:
            return self.saved.unweighted_root is not None
        return self.has_rows or not self.is_weighted

    @property
    def is_plain(self) -> bool:
        """Whether the residuals have no structure, and the levels are independent."""
        return self.design.residual is None and not self.known_groupings()

    def collected(self, data: Data, weights: object = None) -> Data | Collected:
        """New rows in memory: of a lazy table or a stream, all columns that the model may read."""
        spec, labels = self.bound.spec, self.bound.residual_labels
        others = [spec.weights_column, *(labels.formula.columns() if labels else ())]
        return collected(data, [*spec.columns(weights), *others])

    def known_groupings(self) -> list[str]:
        """The groupings in `known=`."""
        return list(dict.fromkeys(term.name for term in self.design.terms if term.known is not None))

    def prior_weights(self) -> Floats | None:
        """As the caller gave them, before they were divided by the variances of any `residual_cov`."""
        weights, residual = self.design.weights, self.design.residual
        variances = None if residual is None else residual.known_variances
        return weights if weights is None or variances is None else weights * variances

    def response_name(self, solution: Solution) -> str:
        """The formula's left side, unless `Model.fit(y=)` put another response in its place."""
        bound, formula = self.bound, self.bound.spec.formula
        if self.saved is not None:
            return self.saved.response_name
        if formula.response is None:
            return "y"
        if self.has_rows and bound.y is not None:
            own = bound.y if bound.offset is None else bound.y - bound.offset
            if not np.array_equal(own, solution.y):
                return "y"
        return formula.nodes[formula.response].name

    def read_only_design(self) -> Design:
        """For callers. The core reads these arrays in place, so a change would reach every fit."""
        design, residual = self.design, self.design.residual
        entries = [term.entries for term in design.terms]
        groupings = [each.grouping for each in entries]
        groupings += (
            [each for each in (residual.grouping, residual.arms, residual.strata) if each] if residual else []
        )
        arrays: list[AnyArray | None] = [grouping.codes for grouping in groupings]
        arrays += [each.starts for each in entries]
        for matrix in (design.X, *(each.Z for each in entries)):
            arrays += [
                *matrix.dense.values(),
                *(each for part in matrix.sparse for each in (part.codes, part.values)),
            ]
        for array in arrays:
            if array is not None:
                frozen(array)
        return design

    def least_squares(self, y: Floats | None = None) -> Solution:
        """The unweighted fit of y, or of zeros, on the fixed columns alone. Its vcov is (X'X)^-1."""
        design = self.design
        if not self.has_unweighted_rows:
            raise LmmError(
                "These hypotheses need the rows without their weights, which a model from chunks or from "
                "Dask does not keep. Use test(), or fit a table in memory."
            )
        plain = Design(
            design.X, (), None if self.has_rows else design.weights, sigma=1.0, threads=design.threads
        )
        return plain.solve(np.zeros(plain.nobs) if y is None else y, [], method="ml")

    def unweighted_root(self) -> Floats:
        """S with S S' = (X'X)^-1. It has a column for each that is not aliased without the weights."""
        if self.saved is not None and self.saved.unweighted_root is not None:
            return self.saved.unweighted_root
        return self.least_squares().vcov_root()

    def require_rows(self, what: str) -> None:
        """Refuse what needs the observations, if they were not kept."""
        if self.saved is not None:
            raise LmmError(
                f"{what} needs the rows, and a saved fit does not keep them. Fit the model again for it."
            )
        if not self.has_rows:
            raise LmmError(
                f"{what} needs the rows, and a model from chunks or from Dask does not keep them. "
                "predict(table) works on one chunk at a time; for anything else, fit a table in memory."
            )

    def require_one_level(self, what: str, grouping: str | None = None) -> None:
        """Refuse what assumes that a row has one level of a grouping, or of each, if that is of mm()."""
        for name in self.bound.spec.formula.memberships:
            if grouping in (None, name):
                raise LmmError(f"{what} needs each row to be in one group, so it does not go with {name}.")

    def require_plain(self, what: str) -> None:
        """Refuse what assumes that residuals and levels are independent, if they are not."""
        self.require_one_level(what)
        if not self.is_plain:
            option = option_of(self.design)
            raise LmmError(
                f"{what} assumes independent residuals and levels, so it does not go with {option}."
            )

    def aliased(self) -> list[str]:
        """The names of the fixed columns that have no coefficient."""
        names = self.bound.spec.fixed.names
        return [name for name, dropped in zip(names, self.design.aliased, strict=True) if dropped]

    def grouping_names(self, terms: tuple[int, ...]) -> tuple[str, ...]:
        """The distinct groupings of some random terms. The residuals count as one after the last."""
        names = [*(term.name for term in self.bound.terms), "residual"]
        return tuple(dict.fromkeys(names[term] for term in terms))


def option_of(design: Design) -> str:
    """The one that gave a design its structured residuals or levels."""
    if design.residual is None:
        return "known="
    return "residual_cov=" if design.residual.structure == "known" else "residual="


def effective_coef(solution: Solution) -> Floats:
    """With 0 for an aliased column, which gives every estimable combination its value."""
    return np.where(np.isnan(solution.coef), 0.0, solution.coef)
