"""The printed summary of a fit, laid out as lme4's."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from ._notes import troubles
from ._problem import Problem
from ._wording import count
from .core import Solution
from .core._columns import Floats

_WIDTH = 100
_MAX_FIXED_ROWS = 60


def summarize(problem: Problem, solution: Solution, response: Floats, *, aic: float, bic: float) -> str:
    """`response` is less the offset."""
    sections = [
        _heading(problem, solution, aic, bic),
        _scaled_residuals(problem, solution, response) if problem.has_rows else [],
        _random_effects(problem, solution) + _sizes(problem),
        _fixed_effects(problem, solution),
        _notes(problem, solution),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _heading(problem: Problem, solution: Solution, aic: float, bic: float) -> list[str]:
    is_reml = solution.method == "reml"
    model = "Linear mixed model" if problem.bound.terms else "Linear model"
    figures = {
        "REML criterion" if is_reml else "Deviance": solution.criterion,
        "Log-likelihood": -solution.criterion / 2,
        "AIC": aic,
        "BIC": bic,
    }
    return [
        f"{model} fit by {'REML' if is_reml else 'maximum likelihood'}",
        f"Formula: {' '.join(problem.bound.spec.formula.text.split())}",
        "   ".join(f"{name}: {value:.1f}" for name, value in figures.items()),
    ]


def _scaled_residuals(problem: Problem, solution: Solution, response: Floats) -> list[str]:
    scaled = (response - solution.fitted) / solution.sigma
    if problem.bound.weights is not None:
        scaled *= np.sqrt(problem.bound.weights)
    quartiles = [f"{value:.4f}" for value in np.quantile(scaled, [0, 0.25, 0.5, 0.75, 1])]
    return ["Scaled residuals:", *_grid([["Min", "1Q", "Median", "3Q", "Max"], quartiles], num_left=0)]


def _random_effects(problem: Problem, solution: Solution) -> list[str]:
    if not problem.bound.terms:
        known = " (known)" if problem.sigma_is_known else ""
        return [f"Residual standard deviation{known}: {_numbers([solution.sigma])[0]}"]
    labels, variances, correlations = [], [], []
    for name, group in problem.bound.spec.groups.items():
        for position in group.terms:
            term, cov = problem.bound.spec.formula.random[position], solution.cov_re[position]
            for row, effect in enumerate(problem.bound.spec.random[position].names):
                labels.append([name if row == 0 else "", effect])
                variances.append(float(cov[row, row]))
                shown = 0 if term.structure == "diag" else row
                correlations.append([_correlation(cov, row, column) for column in range(shown)])
    labels.append(["Residual", "(known)" if problem.sigma_is_known else ""])
    variances.append(solution.sigma**2)
    correlations.append([])
    header = ["Groups", "Name", "Variance", "Std.Dev.", *(["Corr"] if any(correlations) else [])]
    deviations = _numbers(math.sqrt(max(variance, 0.0)) for variance in variances)
    cells = zip(labels, _numbers(variances), deviations, correlations, strict=True)
    rows = [[*label, variance, deviation, *corr] for label, variance, deviation, corr in cells]
    return ["Random effects:", *_grid([header, *rows], num_left=2)]


def _correlation(cov: Floats, row: int, column: int) -> str:
    if cov[row, row] <= 0 or cov[column, column] <= 0:
        return "."
    return f"{cov[row, column] / math.sqrt(cov[row, row]) / math.sqrt(cov[column, column]):.2f}"


def _sizes(problem: Problem) -> list[str]:
    rows, groups = problem.bound.rows, problem.bound.spec.groups
    sizes = "; ".join(f"{name}, {len(group.levels)}" for name, group in groups.items())
    lines = [f"Number of obs: {rows.used}" + (f", groups: {sizes}" if groups else "")]
    if rows.num_missing:
        causes = ", ".join(f"{label}: {number}" for label, number in rows.missing_by_variable.items())
        lines.append(f"Dropped: {count(rows.num_missing, 'row')} with missing values ({causes})")
    if rows.num_zero_weight:
        lines.append(f"Dropped: {count(rows.num_zero_weight, 'row')} of weight 0")
    return lines


def _fixed_effects(problem: Problem, solution: Solution) -> list[str]:
    names = problem.bound.spec.fixed.names
    if not names:
        return ["Fixed effects: none"]
    shown = len(names) if len(names) <= _MAX_FIXED_ROWS else _MAX_FIXED_ROWS - 10
    coef, se = solution.coef[:shown], solution.se[:shown]
    rows = [["", "Estimate", "Std. Error", "t value"]]
    for name, estimate, error, t in zip(names, _numbers(coef), _numbers(se), coef / se, strict=False):
        rows.append([name, "aliased"] if math.isnan(t) else [name, estimate, error, f"{t:.3f}"])
    more = [f" ... and {len(names) - shown:,} more in .coef and .se"] if shown < len(names) else []
    return ["Fixed effects:", *_grid(rows, num_left=1), *more]


def _notes(problem: Problem, solution: Solution) -> list[str]:
    notes = [message for _, message in troubles(problem, solution)]
    optima = solution.diagnostics.optima
    if len(optima) > 1:
        reached = ", ".join(f"{criterion:.4f}" for criterion in optima)
        notes.append(
            f"The criterion has local optima: different starts reached {reached}. The best is shown."
        )
    return [textwrap.fill(note, _WIDTH, subsequent_indent="  ", break_long_words=False) for note in notes]


def _numbers(values: Iterable[float]) -> list[str]:
    """A column with common decimals and four digits of its smallest entry, if that stays short."""
    values = list(values)
    sizes = [abs(value) for value in values if value and math.isfinite(value)] or [1.0]
    decimals = max(0, 3 - math.floor(math.log10(min(sizes))))
    digits = max(1, 1 + math.floor(math.log10(max(sizes))))
    if digits + decimals <= 11:
        return [f"{value:.{decimals}f}" for value in values]
    return [f"{value:.4e}" if value else "0" for value in values]


def _grid(rows: Sequence[Sequence[str]], *, num_left: int) -> list[str]:
    """Aligned columns: the first `num_left` to the left and the others to the right. Rows may be short."""
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(max(map(len, rows)))]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(widths[at]) if at < num_left else cell.rjust(widths[at]) for at, cell in enumerate(row)
        ]
        lines.append(f" {'  '.join(cells)}".rstrip())
    return lines
