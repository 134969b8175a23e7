"""What the numbers of the residuals' visits, arms and strata stand for, in a record."""

from __future__ import annotations

import numpy as np

from .._common.fields import Fields, Record, as_integers
from .._common.limits import MAX_STRATA
from .._formula.residual_checks import has_even_steps
from .._formula.residual_labels import ResidualLabels, Schedule, name_of
from .._formula.text.residual_formula import ResidualFormula, parse_residual
from .._formula.text.syntax import Node
from .._formula.variables.groups import GroupLevels
from ..core import Residual
from .groups import levels_record, read_levels
from .labels import labels_record, read_labels


def residual_record(labels: ResidualLabels, residual: Residual, nobs: int, *, with_levels: bool) -> Record:
    """The groups are only counted."""
    schedule = labels.schedule
    if schedule is not None and labels.schedule_is_like_rows(nobs):
        # With a covariate or a stratum at each time, it would be a table of the rows.
        is_bare = schedule.strata is None and not schedule.covariates.any()
        schedule = schedule if is_bare and with_levels else None
    return {
        "formula": labels.formula.text or None,
        "has_known_cov": labels.has_known_cov,
        "num_groups": labels.num_groups,
        "visits": None if labels.visits is None else labels_record(labels.visits),
        "schedule": schedule
        and {
            "labels": labels_record(schedule.labels),
            "times": schedule.times,
            "strata": None if schedule.strata is None else as_integers(schedule.strata),
            "covariates": schedule.covariates,
        },
        "arms": None if labels.arms is None else levels_record(labels.arms),
        "strata": None if labels.strata is None else levels_record(labels.strata),
        "has_even_steps": residual.structure == "ar1" and has_even_steps(labels, residual),
        "remark": labels.remark,
    }


def read_residual(record: Fields, residual: Residual) -> ResidualLabels:
    """They must suit the form of the core's estimate."""
    formula = parse_residual(record.text("formula")) if record.has("formula") else ResidualFormula("")
    strata = _read_levels(record, "strata", formula.strata)
    labels = ResidualLabels(
        formula,
        visits=read_labels(record.part("visits")) if record.has("visits") else None,
        schedule=_read_schedule(record.part("schedule"), formula, strata) if record.has("schedule") else None,
        arms=_read_levels(record, "arms", formula.arms),
        strata=strata,
        num_groups=record.count("num_groups"),
        has_known_cov=record.flag("has_known_cov"),
        remark=record.optional_text("remark"),
        has_even_steps=record.flag("has_even_steps"),
    )
    record.require(_have_one_form(labels, residual), "formula", "of the form that the estimates have")
    return labels


def _read_levels(record: Fields, name: str, nodes: tuple[Node, ...]) -> GroupLevels | None:
    if not nodes:
        return None
    keys, names = tuple(node.text for node in nodes), tuple(node.name for node in nodes)
    levels = read_levels(record, name, GroupLevels(name_of(nodes), keys, names, ()))
    record.require(1 < len(levels) <= MAX_STRATA, name, f"from 2 to {MAX_STRATA:,} levels")
    return levels


def _read_schedule(record: Fields, formula: ResidualFormula, strata: GroupLevels | None) -> Schedule:
    labels, codes = read_labels(record.part("labels")), None
    record.require(formula.time and 0 < len(labels) <= MAX_STRATA, "labels", "the few visits of one time")
    if record.has("strata"):
        within = range(-1, 0 if strata is None else len(strata))
        codes = record.integers("strata", len(labels), within=within).astype(np.int32)
    covariates = record.floats("covariates", len(labels), len(formula.covariates))
    return Schedule(labels, record.floats("times", len(labels)), codes, covariates)


def _have_one_form(labels: ResidualLabels, residual: Residual) -> bool:
    formula, num_levels = labels.formula, 1 if labels.strata is None else len(labels.strata)
    num_arms, num_strata = (1 if own is None else own.num_levels for own in (residual.arms, residual.strata))
    has_visits = formula.structure in ("us", "toep", "ad")
    return (
        residual.structure == ("known" if labels.has_known_cov else formula.structure or None)
        and not (labels.has_known_cov and formula.name)
        and residual.order == (formula.order or (0, 0))
        and len(residual.coordinates) == (len(formula.places) if len(formula.places) > 1 else 0)
        and (labels.schedule is not None or not (has_visits or formula.is_heterogeneous))
        and residual.num_visits == (len(labels.visits) if has_visits and labels.visits is not None else 0)
        and num_arms == (1 if labels.arms is None else len(labels.arms))
        and num_strata == (labels.num_own_scales if labels.has_own_scales else num_levels)
        and len(residual.covariates) == len(formula.functions) + (num_levels - 1) * labels.by_multiplies
    )
