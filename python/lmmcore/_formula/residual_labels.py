"""What the core's numbers of visits, arms and strata mean, and the arrays that they label."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.types import Codes, Floats, Mask, MatrixLike
from .._labels import Labels
from ..core import Columns, Grouping, Residual
from .tables.times import warn_if_unordered
from .tables.values import Ordering
from .text.residual_formula import ResidualFormula
from .text.syntax import Node
from .variables.groups import GroupLevels

_MOST_VISITS_A_ROW = 0.5


class Schedule(NamedTuple):
    """The visits that have rows, in order, if they are few enough for a table."""

    labels: Labels
    times: Floats  # as the core has them, up to a shift
    # Where `by` goes with the visit: each visit's stratum at the first level of any other variable, or -1.
    strata: Codes | None
    covariates: Floats  # visits x covariates; 0 for one that does not go with the visit


@dataclass(frozen=True, eq=False)
class ResidualLabels:
    """Of a `Residual` that was bound to a table."""

    formula: ResidualFormula
    visits: Labels | None = None  # if the times are positions among these, and not numbers of their own
    ordering: Ordering = "stated"  # of the visits, where the fit did not need to check it
    schedule: Schedule | None = None
    arms: GroupLevels | None = None
    strata: GroupLevels | None = None  # of `by`
    num_groups: int = 0
    has_known_cov: bool = False
    remark: str | None = None  # on a slash that changes nothing
    # For rows that are held elsewhere: whether all steps in time are multiples of the core's unit.
    has_even_steps: bool | None = None

    def check_order(self, what: str) -> None:
        """Warn if `what` needs the visits in the order of time, and they may not be."""
        if self.ordering != "stated" and self.visits is not None:
            warn_if_unordered(self.visits, self.ordering, self.formula.places[0].name, what)

    def arm_names(self) -> list[str]:
        """As text, with a colon between the labels of an interaction. There are none without `by=`."""
        if self.arms is None:
            return []
        is_crossed = len(self.arms.parts) > 1
        return [":".join(map(str, arm)) if is_crossed else str(arm) for arm in self.arms.index().tolist()]

    def schedule_is_like_rows(self, nobs: int) -> bool:
        """Whether most rows have a time of their own, and the structure has no parameter by visit."""
        if self.schedule is None or self.formula.is_heterogeneous or not self.formula.has_distances:
            return False
        return len(self.schedule.labels) > _MOST_VISITS_A_ROW * nobs

    @property
    def num_own_scales(self) -> int:
        """The number of the core's strata that belong to the correlation: by arm, and in each by visit."""
        num_arms = 1 if self.arms is None or self.formula.structure == "us" else len(self.arms)
        return num_arms * (
            len(self.schedule.labels) if self.schedule and self.formula.is_heterogeneous else 1
        )

    @property
    def has_own_scales(self) -> bool:
        """Whether the core's strata are those, and not the levels of `by`."""
        return self.formula.is_heterogeneous or self.num_own_scales > 1

    @property
    def by_multiplies(self) -> bool:
        """Whether the levels of `by` are the core's last covariates."""
        return self.strata is not None and self.has_own_scales


class ResidualPlaces(NamedTuple):
    """What only a model with rows knows of its correlated residuals."""

    groups: GroupLevels
    visits: Codes | None  # each row's position in the schedule


class ResidualArrays(NamedTuple):
    """The parts of a `Residual`, while they are collected. Each has an entry for each row."""

    groups: Grouping | None = None
    places: Sequence[Floats] = ()  # the times, which may be positions among the visits, or the coordinates
    visits: Codes | None = None  # positions in the schedule
    arms: Codes | None = None
    strata: Codes | None = None
    covariates: Sequence[Floats] = ()

    def for_core(
        self,
        labels: ResidualLabels,
        *,
        fitted: Sequence[str] = (),
        offset: Floats | None = None,
        cov: MatrixLike | None = None,
        cov_rows: Mask | None = None,
    ) -> Residual:
        """The options are those of `Residual`."""
        formula = labels.formula
        times: Columns | Grouping | None = _as_columns(self.places)
        if self.places and not formula.has_distances:
            codes = self.places[0].astype(np.int32)
            times = Grouping(
                codes, int(codes.max(initial=0)) + 1 if labels.visits is None else len(labels.visits)
            )
        return Residual(
            formula.name or None,
            self.groups,
            times,  # type: ignore[arg-type]
            strata=_as_grouping(self.strata, labels.strata),
            arms=_as_grouping(self.arms, labels.arms),
            visits=_as_grouping(self.visits, labels.schedule.labels)
            if labels.schedule and formula.name == "ar1h"
            else None,
            order=formula.order,
            covariates=_as_columns(self.covariates),
            fitted=fitted,
            offset=offset,
            cov=cov,
            cov_rows=cov_rows,
        )


def _as_columns(columns: Sequence[Floats]) -> Columns | None:
    return Columns(len(columns[0]), len(columns), dict(enumerate(columns))) if columns else None


def _as_grouping(codes: Codes | None, levels: GroupLevels | Labels | None) -> Grouping | None:
    return None if codes is None or levels is None else Grouping(codes, len(levels))


def name_of(nodes: Iterable[Node]) -> str:
    """That of the variables' interaction."""
    return ":".join(node.name for node in nodes)
