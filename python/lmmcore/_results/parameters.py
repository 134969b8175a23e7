"""A model's parameters under the formula's names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.types import Names
from .._errors import LmmError
from .._model_data import ModelData
from .._wording import did_you_mean, listing, show
from ..core import Parameter
from .residual_parameters import residual_parameters

# The kinds of parameter that have intervals.
WITH_INTERVALS = ("coef", "sd", "cor", "sigma", "range", "ar", "ma", "exponent")


def list_parameters(model: ModelData, kinds: Sequence[str]) -> list[Parameter]:
    """Those of some kinds: the fixed effects, each term's in turn, and the residual's unless it is known."""
    spec = model.bound.spec
    found = [Parameter("coef", row=j, name=name) for j, name in enumerate(spec.fixed.names)]
    taken = set(spec.fixed.names)

    def add(name: str, kind: str, term: int = -1, row: int = 0, column: int = 0, arm: int = 0) -> None:
        while name in taken:
            name += "_"
        taken.add(name)
        found.append(Parameter(kind, term, row, column, name, arm))

    for grouping in spec.groups:
        effects = spec.effect_names(grouping)
        for t, own in spec.spans(grouping).items():
            term, names = model.bound.terms[t], effects[own]
            for kind in ("sd", "var"):
                for i, name in enumerate(names):
                    add(f"{kind}({name} | {grouping})", kind, t, i, i)
            for kind in () if term.structure == "diag" else ("cov", "cor"):
                for i, j in combinations(range(len(names)), 2):
                    add(f"{kind}({names[i]}, {names[j]} | {grouping})", kind, t, i, j)
    for kind in () if model.sigma_is_known else ("sigma", "sigma2"):
        add(kind, kind)
    if (labels := model.bound.residual_labels) is not None:
        for each in residual_parameters(labels, len(model.bound.terms)):
            add(each.name, each.kind, each.term, each.row, each.column, each.arm)
    if spec.groups:
        add("rho", "rho")
    return [parameter for parameter in found if parameter.kind in kinds]


def select_parameters(model: ModelData, names: Names | None) -> list[Parameter]:
    """Those with intervals that the caller named, or all for None."""
    by_name = {parameter.name: parameter for parameter in list_parameters(model, WITH_INTERVALS)}
    if names is None:
        return list(by_name.values())
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in wanted:
        if not isinstance(name, str) or name not in by_name:
            raise LmmError(
                f"There is no parameter {show(name)}.{did_you_mean(str(name), by_name)} "
                f"The parameters are {listing(list(by_name), 20)}."
            )
    return [by_name[name] for name in dict.fromkeys(wanted)]


def parameter_table(parameters: Sequence[Parameter], columns: Sequence[str], rows: ArrayLike) -> pd.DataFrame:
    """A row for each parameter."""
    values = np.array(rows, float).reshape(len(parameters), len(columns))
    return pd.DataFrame(values, index=[parameter.name for parameter in parameters], columns=list(columns))
