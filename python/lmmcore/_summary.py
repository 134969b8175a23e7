"""What the summary of a fit says, in the order of lme4's."""

from __future__ import annotations

import math

from ._common.distributions import two_sided
from ._common.methods import LIKELIHOOD_METHODS, TITLES
from ._errors import LmmError
from ._formula.residual_labels import name_of
from ._model_data import ModelData
from ._results.notes import remarks, troubles
from ._results.residual_structure import residual_quartiles
from ._summary_layout import Code, Figures, Grid, Heading, Note, Section, as_column, as_correlation
from ._summary_residuals import reference_of_sigma, residual_section
from ._wording import count
from .core import Solution

_MAX_FIXED_ROWS = 60


def summarize(model: ModelData, solution: Solution, scores: dict[str, float]) -> list[Section]:
    """`scores` has AIC and BIC, or nothing if there is no likelihood."""
    sections = [
        _heading(model, solution, scores),
        _residual_quartiles(model, solution),
        _random_effects(model, solution) + _sizes(model),
        residual_section(model, solution),
        _fixed_effects(model, solution),
        _notes(model, solution),
    ]
    return [section for section in sections if section]


def _heading(model: ModelData, solution: Solution, scores: dict[str, float]) -> Section:
    kind = "Linear mixed model" if model.bound.terms else "Linear model"
    algorithm = solution.diagnostics.algorithm
    lines: Section = [
        Heading(
            f"{kind} fit by {TITLES[solution.method]}" + ("" if algorithm == "auto" else f" ({algorithm})")
        ),
        Code("Formula", " ".join(model.bound.spec.formula.text.split())),
        *_weights_and_offset(model),
    ]
    if known := model.known_groupings():
        lines.append(f"Known covariance between the levels of: {', '.join(known)}")
    if scores:
        figures = {
            "REML criterion" if solution.method == "reml" else "Deviance": solution.criterion,
            "Log-likelihood": -solution.criterion / 2,
            **scores,
        }
        shown = [f"{name}: {value:.1f}" for name, value in figures.items()]
        if error := solution.diagnostics.criterion_error:
            shown[0] += f" (Monte Carlo error {error:.2g})"
        lines.append(Figures(shown))
    elif solution.method == "3s" and model.bound.terms:
        lines.append(f"Random effects ratio: {solution.diagnostics.rho:.4g}")
    return lines


def _weights_and_offset(model: ModelData) -> Section:
    """Those given as options. The formula shows any `offset()`."""
    spec = model.bound.spec
    lines: Section = []
    if spec.weights_column is not None:
        lines.append(Code("Weights", spec.weights_column))
    elif spec.weights_are_array:
        lines.append("Weights: given as an array")
    if spec.offset_column is not None:
        lines.append(Code("Offset", spec.offset_column))
    elif spec.offset_is_array:
        lines.append("Offset: given as an array")
    return lines


def _residual_quartiles(model: ModelData, solution: Solution) -> Section:
    if (values := residual_quartiles(model, solution)) is None:
        return []
    quartiles = [f"{value:.4f}" for value in values]
    return [Heading("Scaled residuals:"), Grid([["Min", "1Q", "Median", "3Q", "Max"], quartiles], num_left=0)]


def _random_effects(model: ModelData, solution: Solution) -> Section:
    if not model.bound.terms:
        known = " (known)" if model.sigma_is_known else ""
        where = reference_of_sigma(model.bound.residual_labels)
        return [f"Residual standard deviation{known}: {as_column([solution.sigma])[0]}{where}"]
    labels, variances, correlations = [], [], []
    for name, group in model.bound.spec.groups.items():
        for position in group.terms:
            term, cov = model.bound.spec.formula.random[position], solution.cov_re[position]
            for row, effect in enumerate(model.bound.spec.random[position].names):
                labels.append([name if row == 0 else "", effect])
                variances.append(float(cov[row, row]))
                shown = 0 if term.structure == "diag" else row
                correlations.append([as_correlation(cov, row, column) for column in range(shown)])
    labels.append(["Residual", "(known)" if model.sigma_is_known else ""])
    variances.append(solution.sigma**2)
    correlations.append([])
    header = ["Groups", "Name", "Variance", "Std.Dev.", *(["Corr"] if any(correlations) else [])]
    deviations = as_column(math.sqrt(max(variance, 0.0)) for variance in variances)
    cells = zip(labels, as_column(variances), deviations, correlations, strict=True)
    rows = [[*label, variance, deviation, *corr] for label, variance, deviation, corr in cells]
    return [Heading("Random effects:"), Grid([header, *rows], num_left=2)]


def _sizes(model: ModelData) -> Section:
    rows, groups = model.bound.rows, model.bound.spec.groups
    counts = {name: len(group.levels) for name, group in groups.items()}
    if (labels := model.bound.residual_labels) is not None and labels.formula.groups:
        counts.setdefault(name_of(labels.formula.groups), labels.num_groups)
    sizes = "; ".join(f"{name}, {number}" for name, number in counts.items())
    lines: Section = [f"Number of obs: {rows.used}" + (f", groups: {sizes}" if counts else "")]
    if rows.num_missing:
        causes = ", ".join(f"{label}: {number}" for label, number in rows.missing_by_variable.items())
        lines.append(f"Dropped: {count(rows.num_missing, 'row')} with missing values ({causes})")
    if rows.num_zero_weight:
        lines.append(f"Dropped: {count(rows.num_zero_weight, 'row')} of weight 0")
    return lines


def _fixed_effects(model: ModelData, solution: Solution) -> Section:
    from ._inference.tables import first_coefficients  # Fitting needs no SciPy.

    names = model.bound.spec.fixed.names
    if not names:
        return ["Fixed effects: none"]
    shown = len(names) if len(names) <= _MAX_FIXED_ROWS else _MAX_FIXED_ROWS - 10
    coef, se = solution.coef[:shown], solution.se[:shown]
    more = [f" ... and {len(names) - shown:,} more in .coef and .se"] if shown < len(names) else []
    df, heading = None, "Fixed effects:"
    try:
        if solution.method in LIKELIHOOD_METHODS:
            _, df = first_coefficients(solution, solution.tester(), shown)
    except LmmError:
        if solution.diagnostics.solver != "iterative":
            raise
        heading = "Fixed effects, without tests, whose conjugate gradients did not converge:"
    if df is None:
        rows = [["", "Estimate", "Std. Error"]]
        for name, estimate, error, value in zip(names, as_column(coef), as_column(se), coef, strict=False):
            rows.append([name, "aliased"] if math.isnan(value) else [name, estimate, error])
        return [Heading(heading), Grid(rows, num_left=1), *more]
    rows = [["", "Estimate", "Std. Error", "df", "t value", "Pr(>|t|)"]]
    cells = zip(names, as_column(coef), as_column(se), df, coef / se, two_sided(coef / se, df), strict=False)
    for name, estimate, error, degrees, t, p in cells:
        tested = [estimate, error, f"{degrees:.1f}", f"{t:.3f}", _p_value(p)]
        rows.append([name, "aliased"] if math.isnan(t) else [name, *tested])
    more = [line.replace(".coef and .se", ".coef_table()") for line in more]
    return [Heading("Fixed effects, with Satterthwaite's df:"), Grid(rows, num_left=1), *more]


def _p_value(p: float) -> str:
    return "<1e-16" if p < 1e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def _notes(model: ModelData, solution: Solution) -> Section:
    notes = [message for _, message in troubles(model, solution)] + remarks(model, solution)
    optima = solution.diagnostics.optima
    if len(optima) > 1:
        reached = ", ".join(f"{criterion:.4f}" for criterion in optima)
        # A fit that is held short of a limit can lie above where other starts ended.
        shown = "best" if optima[0] <= min(optima) else "first"
        notes.append(
            f"The criterion has local optima: different starts reached {reached}. The {shown} is shown."
        )
    return [Note(note) for note in notes]
