"""The residuals' parameters under the names of the table's visits, arms and levels."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

from .._formula.residual_labels import ResidualLabels
from ..core import Parameter


def residual_parameters(labels: ResidualLabels, num_terms: int) -> Iterator[Parameter]:
    """Those beside sigma, which stands for the first visit, arm and level."""
    within, strata, covariates = range(num_terms, num_terms + 3)
    formula = labels.formula
    arms, visits, cells, levels = _names(labels)
    for kind in ("sd", "var"):
        for stratum, (arm, at, name) in enumerate(cells[1:], 1):
            term, row, own = (within, at, arm) if formula.structure == "us" else (strata, stratum, 0)
            yield Parameter(kind, term, row, row, f"{kind}({name})", own)
        for at, level in enumerate(levels[1:], 1):
            term, row = (
                (covariates, len(formula.functions) + at - 1) if labels.by_multiplies else (strata, at)
            )
            yield Parameter(kind, term, row, row, f"{kind}({level} | residual)")
    for arm, name in enumerate(arms):
        for kind, row, column, of in _correlations(labels, visits):
            yield Parameter(
                kind, within, row, column, f"{kind}({of} | {name})" if of else f"{kind}({name})", arm
            )
    for row, function in enumerate(formula.functions):
        yield Parameter("exponent", covariates, row, 0, function.text)


def place_of_sigma(labels: ResidualLabels) -> str | None:
    """Such as `week 1 | residual`, if sigma is the standard deviation of one visit, arm or level."""
    _, _, cells, levels = _names(labels)
    if labels.formula.functions or labels.has_known_cov or (len(cells) > 1) == (len(levels) > 1):
        return None
    return cells[0][2] if len(cells) > 1 else f"{levels[0]} | residual"


def _names(labels: ResidualLabels) -> tuple[list[str], list[str], list[tuple[int, int, str]], list[str]]:
    """The arms; the visits; the arm, visit and name of each of the correlation's variances; `by`'s levels."""
    formula = labels.formula
    arms = [f"residual[{arm}]" for arm in labels.arm_names()] or ["residual"]
    visits = [] if labels.schedule is None else [str(visit) for visit in labels.schedule.labels.tolist()]
    is_by_visit = formula.is_heterogeneous or formula.structure == "us"
    cells = [
        (arm, at, f"{visit} | {name}") for arm, name in enumerate(arms) for at, visit in enumerate(visits)
    ]
    cells = cells if is_by_visit else [(arm, 0, name) for arm, name in enumerate(arms)]
    levels = [] if labels.strata is None else [str(level) for level in labels.strata.index().tolist()]
    if labels.strata is not None and is_by_visit and set(levels[1:]) & set(visits[1:]):
        levels = [f"{labels.strata.name}={level}" for level in levels]
    return arms, visits, cells, levels


def _correlations(labels: ResidualLabels, visits: list[str]) -> list[tuple[str, int, int, str]]:
    """The kind, the row and the column of each of an arm's, and what it is of."""
    structure = labels.formula.structure
    if structure in ("ar1", "cs"):
        return [("cor", 0, 1, "")]
    if structure == "sp_exp":
        return [("range", 0, 0, "")]
    if labels.formula.order is not None:
        orders = zip(("ar", "ma"), labels.formula.order, strict=True)
        return [(kind, at, 0, f"lag {at + 1}") for kind, order in orders for at in range(order)]
    if structure == "toep":
        return [("cor", 0, lag, f"lag {lag}") for lag in range(1, len(visits))]
    pairs = [(i, j) for i, j in combinations(range(len(visits)), 2) if structure == "us" or j == i + 1]
    kinds = ("cov", "cor") if structure == "us" else ("cor",)
    return [(kind, i, j, f"{visits[i]}, {visits[j]}") for kind in kinds for i, j in pairs]
