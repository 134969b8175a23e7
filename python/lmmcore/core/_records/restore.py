"""The way back from a record."""

from __future__ import annotations

from collections.abc import Mapping

from ..._common.keywords import refuses_unknown
from .._design import Design
from .._solution import Solution
from .solution import RestoredSolution


@refuses_unknown
def restore(record: Mapping[str, object]) -> tuple[Design, Solution]:
    """A design without rows and its solution, from `Solution.record`. What needs the rows is then refused.

    Raises:
        LmmError: If a field is missing, or has the wrong type, shape or range.
    """
    data = RestoredSolution(record)
    return Design(data.compiled), Solution(data)
