"""A fit as one column of a `maketables.ETable`, through that package's plug-in attributes."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from ._common.distributions import t_quantile
from ._common.methods import LIKELIHOOD_METHODS, TITLES
from ._formula.residual_labels import name_of
from ._intervals.tidy import fixed_effects
from ._model_data import ModelData
from ._results.parameters import list_parameters
from ._results.residual_parameters import place_of_sigma
from ._summary_residuals import reference_of_sigma
from ._wording import printable
from .core import Parameter, Solution, Tester

Statistic: TypeAlias = "float | str | _SmallNumber"

# The other kinds, the standard deviations and covariances, are shown on request.
_SHOWN = ("var", "cor", "sigma2", "range", "ar", "ma", "exponent")
_SIZES = ("var", "sd", "cov", "sigma2", "sigma")
# maketables rounds to a fixed number of decimals, which may leave a smaller number one digit, or none.
_LEAST_ROUNDED = 0.01
_IN_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


@dataclass(frozen=True)
class _SmallNumber:
    """It is no float, so maketables prints its own text."""

    value: float

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return f"{self.value:#.3g}"


class TableColumn:
    """From `Fit.for_table`: a fit as `maketables.ETable` reads it. It holds only what the table can show."""

    def __init__(
        self,
        model: ModelData,
        solution: Solution,
        tester: Tester | None,
        cov: str,
        scores: dict[str, float],
        latex: bool,
    ) -> None:
        def text(label: str) -> str:
            return printable(label).translate(_IN_LATEX) if latex else printable(label)

        fixed = fixed_effects(model, solution, tester, 0.95).dropna(subset="estimate")
        reach = fixed["se"] * t_quantile(0.05, fixed["df"].to_numpy())
        fixed = fixed.assign(ci90l=fixed["estimate"] - reach, ci90u=fixed["estimate"] + reach)
        fixed = fixed.rename(columns={"estimate": "b", "lower": "ci95l", "upper": "ci95u"}, index=text)
        # maketables adds text to the formatted cells, which pandas leaves numeric in a table without rows.
        self._fixed = fixed.rename_axis("Coefficient").astype(float if len(fixed) else object)
        self._response = text(model.response_name(solution))

        groups = {name: len(group.levels) for name, group in model.bound.spec.groups.items()}
        if (labels := model.bound.residual_labels) is not None and labels.formula.groups:
            groups.setdefault(name_of(labels.formula.groups), labels.num_groups)
        # maketables lists the first fit's rows and then those that later ones add, so variances come last.
        shown: dict[str, Statistic] = {
            "N": solution.nobs,
            "Method": "ML" if solution.method == "ml" else TITLES[solution.method],
        }
        shown |= {"aic": scores["AIC"]} if scores else {}
        if solution.diagnostics.solver == "iterative":
            shown["AIC: Monte Carlo error"] = _legible(solution.diagnostics.criterion_error)
        shown |= {text(f"{name}: groups"): number for name, number in groups.items()}
        others: dict[str, Statistic] = {"se_type": "Model" if cov == "model" else cov.upper()}
        if solution.method in LIKELIHOOD_METHODS:
            others |= {"bic": scores["BIC"], "ll": -solution.criterion / 2}
        if model.sigma_is_known:
            shown[text(f"{_label(model, Parameter('sigma2'))} (known)")] = _legible(solution.sigma**2)
        parameters = list_parameters(model, (*_SHOWN, "sd", "cov", "sigma"))
        for each in sorted(parameters, key=lambda each: each.kind != "sigma2"):
            own = shown if each.kind in _SHOWN else others
            own[text(_label(model, each))] = _cell(model, solution, each)
        self._shown, self._statistics = list(shown), others | shown

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._fixed.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._response

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._shown)

    def __maketables_stat__(self, key: str) -> Statistic | None:
        return self._statistics.get(key)

    def __repr__(self) -> str:
        return f"<TableColumn of {self._response}, with the statistics {list(self._statistics)}>"


def _cell(model: ModelData, solution: Solution, parameter: Parameter) -> Statistic:
    is_residual = not 0 <= parameter.term < len(model.bound.terms)
    if parameter.kind in _SIZES and is_residual and solution.diagnostics.residual_is_zero:
        return 0.0  # It is stored as a tiny share of the largest variance.
    value = solution.value(parameter)
    return value if parameter.kind in ("cor", "ar", "ma") else _legible(value)


def _legible(value: float) -> Statistic:
    return _SmallNumber(value) if 0 < abs(value) < _LEAST_ROUNDED else value


def _label(model: ModelData, parameter: Parameter) -> str:
    """`Subject: var(Days)` for `var(Days | Subject)`. LaTeX would print the bar as a dash."""
    name, terms = parameter.name.rstrip("_"), model.bound.terms
    if parameter.term < 0:
        kind, labels = "var" if parameter.kind == "sigma2" else "sd", model.bound.residual_labels
        if labels is None or (place := place_of_sigma(labels)) is None:
            return f"Residual: {kind}{reference_of_sigma(labels)}"
        name = f"{kind}({place})"
    elif parameter.term < len(terms):
        grouping = terms[parameter.term].name
        return f"{grouping}: {name.removesuffix(f' | {grouping})')})"
    found = re.fullmatch(r"(\w+)\((?:(.*) \| )?residual(\[.*\])?\)", name, re.DOTALL)
    if found is None or parameter.kind == "exponent":
        return f"Residual: {name}"
    kind, of, arm = found.groups("")
    return f"Residual{arm}: {kind}" + (f"({of})" if of else "")
