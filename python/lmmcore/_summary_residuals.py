"""What the summary of a fit says of `residual=` and `residual_cov=`."""

from __future__ import annotations

import numpy as np

from ._formula.residual_labels import ResidualLabels
from ._model_data import ModelData
from ._results.residual_structure import arms_of, range_of, variances_of, visit_covariance
from ._summary_layout import Code, Grid, Note, Section, as_column, as_correlation
from ._wording import count
from .core import ResidualEstimate, Solution

# The most visits whose correlations are shown, and levels of `by` that are no visits.
_MOST_SHOWN = 12
_MORE = " ... and more in .residual_structure"


def reference_of_sigma(labels: ResidualLabels | None) -> str:
    """Where sigma is the residual standard deviation, if that varies."""
    if labels is None:
        return ""
    formula = labels.formula
    firsts = ["visit"] if formula.is_heterogeneous or formula.structure == "us" else []
    firsts += ["arm"] * bool(formula.arms) + ["level"] * bool(formula.strata)
    listed = " and ".join(filter(None, [", ".join(firsts[:-1]), *firsts[-1:]]))
    parts = [f"at the first {listed}"] if firsts else []
    parts += ["before the variance functions"] * bool(formula.functions)
    parts += ["as a factor of the known covariance"] * labels.has_known_cov
    return f" ({', '.join(parts)})" if parts else ""


def residual_section(model: ModelData, solution: Solution) -> Section:
    """Empty for independent residuals of one variance."""
    labels, estimate = model.bound.residual_labels, solution.residual
    if labels is None or estimate is None:
        return []
    formula = labels.formula
    lines: Section = [Code("Residual structure", formula.text)] if formula.text else []
    if labels.has_known_cov and (blocks := estimate.rows.grouping) is not None:
        lines.append(f"Known residual covariance, in {count(blocks.num_levels, 'block')}")
    has_visits = _has_table_of_visits(labels) and not labels.schedule_is_like_rows(solution.nobs)
    for number, arm in enumerate(arms_of(labels, estimate)):
        if labels.arms is not None:
            lines.append(Code(f" {labels.arms.name}", labels.arm_names()[number]))
        lines += _correlation_lines(labels, arm)
        if has_visits:
            lines += _visits_table(labels, estimate, solution.sigma, number)
        elif labels.arms is not None:
            sd = solution.sigma * np.sqrt(variances_of(labels, estimate).own[number, 0])
            lines.append(f" Standard deviation: {as_column([sd])[0]}")
    lines += _levels_table(labels, estimate, solution.sigma, has_visits)
    if formula.functions:
        cells = zip((each.text for each in formula.functions), as_column(estimate.exponents), strict=False)
        lines.append(Grid([("Variance function", "Exponent"), *cells], num_left=1))
    return lines + ([Note(labels.remark)] if labels.remark else [])


def _has_table_of_visits(labels: ResidualLabels) -> bool:
    """Whether the visits differ in more than one number can say."""
    schedule, formula = labels.schedule, labels.formula
    if schedule is None:
        return False
    varies = formula.is_heterogeneous or schedule.strata is not None or schedule.covariates.any()
    return bool(varies or formula.structure in ("toep", "ad", "us"))


def _correlation_lines(labels: ResidualLabels, estimate: ResidualEstimate) -> Section:
    formula = labels.formula
    if formula.structure == "cs":
        return [f" Correlation: {estimate.within[0, 1]:.6g}"]
    if formula.structure == "arma":
        named = (("Autoregressive", estimate.ar), ("Moving-average", estimate.ma))
        return [
            f" {name} coefficients: {', '.join(f'{x:.6g}' for x in own)}" for name, own in named if len(own)
        ]
    if not formula.has_distances:
        return []
    median = 1 if formula.time is None else estimate.rows.median_step
    usual = (
        "" if median == 1 else f"; at the median step of {median:.4g}: {estimate.autocorrelation(median):.4g}"
    )
    lines: Section = [f" Correlation at distance 1: {estimate.within[0, 1]:.6g}{usual}"]
    if (distance := range_of(labels, estimate)) is not None:
        lines.append(f" Range: {distance:.6g} (the correlation is exp(-distance / range))")
    return lines


def _visits_table(labels: ResidualLabels, estimate: ResidualEstimate, sigma: float, arm: int) -> Section:
    """Every visit's standard deviation, and the correlations between the first, unless a line gives them."""
    assert labels.schedule is not None
    cov, has_matrix = visit_covariance(labels, estimate, sigma, arm)[1], estimate.rows.num_visits > 0
    rows = [[labels.formula.places[0].name, "Std.Dev.", *["Corr"] * has_matrix]]
    cells = zip(labels.schedule.labels.tolist(), as_column(np.sqrt(np.diag(cov))), strict=True)
    for row, (visit, sd) in enumerate(cells):
        shown = row if has_matrix and row < _MOST_SHOWN else 0
        rows.append([str(visit), sd, *(as_correlation(cov, row, column) for column in range(shown))])
    return [Grid(rows, num_left=1), *[_MORE] * (has_matrix and len(cov) > _MOST_SHOWN)]


def _levels_table(
    labels: ResidualLabels, estimate: ResidualEstimate, sigma: float, has_visits: bool
) -> Section:
    """Of `by`, at the first visit and arm. Nothing if the visits' table has them all."""
    of_visits = labels.schedule.strata if has_visits and labels.schedule else None
    if labels.strata is None or (of_visits is not None and len(set(of_visits) - {-1}) == len(labels.strata)):
        return []
    levels, variances = labels.strata.index().tolist(), variances_of(labels, estimate)
    sd = sigma * np.sqrt(estimate.within[0, 0] * variances.own[0, 0] * variances.by)
    shown = _MOST_SHOWN if of_visits is None else len(levels)
    cells = zip(map(str, levels[:shown]), as_column(sd), strict=False)
    return [Grid([("Level", "Std.Dev."), *cells], num_left=1), *[_MORE] * (shown < len(levels))]
