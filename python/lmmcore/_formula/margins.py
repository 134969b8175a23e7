"""What a reference grid needs to know of the rows: covariates' means, and how often levels occur together."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._common.types import Floats
from .._errors import LmmError
from .tables.values import Categorical, Numbers, Value, cross
from .tables.vectors import to_factor

# So many rows mostly show that a column has more than a few values.
_GLANCE = 1000


class Variable(NamedTuple):
    """A column of the data, an expression by its text, or the option `offset=`."""

    kind: Literal["column", "expression", "offset"]
    name: str = ""


class Spread(NamedTuple):
    """Of the finite values of a numeric variable. Without any, the figures are NaN."""

    size: int
    mean: float
    least: float
    most: float
    has_two_values: bool  # at most

    @classmethod
    def of(cls, numbers: Numbers) -> Spread:
        column = numbers.columns[0]
        column = column if numbers.finite else column[np.isfinite(column)]
        if not len(column):
            return cls(0, np.nan, np.nan, np.nan, True)
        least, most = float(column.min()), float(column.max())
        has_two = all(((own == least) | (own == most)).all() for own in (column[:_GLANCE], column))
        return cls(len(column), float(column.mean()), least, most, has_two)

    @classmethod
    def of_parts(cls, parts: Sequence[Spread]) -> Spread:
        if not (filled := [part for part in parts if part.size]):
            return parts[0]
        size = sum(part.size for part in filled)
        ends = {end for part in filled for end in (part.least, part.most)}
        mean = sum(part.size / size * part.mean for part in filled)
        return cls(
            size, mean, min(ends), max(ends), len(ends) <= 2 and all(own.has_two_values for own in filled)
        )


class Cells(NamedTuple):
    """Combinations of some variables' values, with weights: single rows, or the totals of equal ones."""

    values: Mapping[Variable, Value]
    weights: Floats | None

    def totals(self, variables: Collection[Variable], most: int) -> Cells | None:
        """Each combination of one or more variables once, or None if there are more than `most`."""
        factors = []
        for value in (self.values[variable] for variable in variables):
            if isinstance(value, Numbers) and len(np.unique(value.columns[0][:_GLANCE])) > most:
                return None
            factor = value if isinstance(value, Categorical) else to_factor(value.columns[0])
            # A missing value counts as one more level.
            factors.append(
                Categorical(factor.codes + np.int32(1), np.arange(len(factor.levels) + 1), "number")
            )
        cells = factors[0].without_unused()
        for factor in factors[1:]:
            codes, parts = cross([cells, factor])
            if len(parts[0]) > most:
                return None
            cells = Categorical(codes, np.arange(len(parts[0])), "number")
        if len(cells.levels) > most:
            return None
        rows = np.empty(len(cells.levels), np.intp)
        rows[cells.codes] = np.arange(len(cells.codes))
        weights = np.bincount(cells.codes, self.weights).astype(np.float64)
        return Cells({variable: self.values[variable].take(rows) for variable in variables}, weights)


class Margins(NamedTuple):
    """With the rows at hand, they are its one table."""

    spreads: Mapping[Variable, Spread | None]  # of every variable, with None for a factor
    tables: Sequence[Cells]

    def table_of(self, variables: Iterable[Variable], what: str) -> Cells:
        """The first that has them all. `what` is the subject of the refusal."""
        wanted = set(variables)
        for table in self.tables:
            if wanted <= table.values.keys():
                return table
        raise LmmError(
            f"{what} needs the rows, and this fit keeps only totals of them, for a few combinations "
            "of levels. "
            "Fit a table in memory for it."
        )

    def values(self, variable: Variable) -> Value:
        """With an entry for each that occurs, and maybe several."""
        return self.table_of([variable], f"A reference grid with each value of {variable.name!r}").values[
            variable
        ]
