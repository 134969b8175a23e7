"""All estimates of a fit in one table."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from .._common.checks import read_level
from .._common.methods import LIKELIHOOD_METHODS
from .._inference.tables import coef_table
from .._model_data import ModelData
from .._results.parameters import WITH_INTERVALS, list_parameters, parameter_table
from ..core import Solution, Tester
from .wald import unidentified_among

_COLUMNS = ["estimate", "se", "df", "t", "p", "lower", "upper"]


def fixed_effects(model: ModelData, solution: Solution, tester: Tester | None, level: float) -> pd.DataFrame:
    """`coef_table`, or without a tester only its estimates and standard errors."""
    if tester is not None:
        return coef_table(model, solution, tester, level)
    known = {"estimate": solution.coef, "se": solution.se}
    return pd.DataFrame(known, index=model.bound.spec.fixed.index()).reindex(columns=_COLUMNS)


def tidy(model: ModelData, solution: Solution, tester: Tester | None, level: float) -> pd.DataFrame:
    """`Fit.tidy`. The fit has warned of the parameters that have no standard error."""
    level, terms = read_level(level), model.bound.terms
    parameters = [each for each in list_parameters(model, WITH_INTERVALS) if each.kind != "coef"]
    unknown = (
        unidentified_among(solution, parameters) if solution.method in LIKELIHOOD_METHODS else parameters
    )
    rows = []
    for each in parameters:
        se = math.nan if each in unknown else solution.standard_error(each)
        limits = (math.nan, math.nan) if math.isnan(se) else solution.wald_limits(each, level=level)
        rows.append((solution.value(each), se, *[math.nan] * 3, *limits))
    fixed, random = fixed_effects(model, solution, tester, level), parameter_table(parameters, _COLUMNS, rows)
    groups = [terms[each.term].name if 0 <= each.term < len(terms) else "Residual" for each in parameters]
    labels = {
        "effect": ["fixed"] * len(fixed) + ["ran_pars"] * len(random),
        "group": [None] * len(fixed) + groups,
        "term": [*fixed.index, *random.index],
    }
    numbers = np.vstack([fixed.to_numpy(float), random.to_numpy()])
    return pd.DataFrame(labels | dict(zip(_COLUMNS, numbers.T, strict=True)))
