"""A model's parameters, and their values in one fit or in many."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._common.checks import check_count, choice
from ..._common.types import Floats
from ..._errors import LmmError
from ..._wording import show
from .._compiled import Compiled
from .._inference.residual_parts import residual_matrices, residual_parameters
from .._solution_data import SolutionData
from .held import AT_BOUND

_OF_MATRICES = ("sd", "var", "cov", "cor")


class Parameter(NamedTuple):
    """One number of a model, such as `Parameter("coef", row=2)` or `Parameter("cor", 0, 0, 1)`.

    Attributes:
        kind: `"coef"`; `"sd"`, `"var"`, `"cov"` or `"cor"` of a covariance; `"sigma"` or its square
            `"sigma2"`; or `"rho"`, as in `Diagnostics`.
        term: The position of the term whose covariance is meant. With a `Residual`, one after the last is
            the covariance between the visits (or two rows at distance 1), and two after has the strata's
            variances on its diagonal.
        row: The fixed column, or the row of the covariance.
        column: The column of the covariance. For `"sd"` and `"var"` it is the row.
        name: For the caller's own use.
    """

    kind: str
    term: int = -1
    row: int = 0
    column: int = 0
    name: str = ""


def read_parameter(compiled: Compiled, parameter: Parameter) -> Parameter:
    """Refuses one that the model does not have."""
    if not isinstance(parameter, Parameter):
        raise LmmError(f"Give a Parameter, such as Parameter('sd', 0), not {show(parameter)}.")
    kind = choice(parameter.kind, "kind", ("coef", *_OF_MATRICES, "sigma", "sigma2", "rho"))
    _, term, row, column, name = parameter
    for number in (term, row, column):
        check_count(number, "A parameter's position", -1)
    column = row if kind in ("sd", "var") else column
    sizes = compiled.sizes()
    if (residual := compiled.residual) is not None:
        sizes.append(residual.num_visits or (2 if residual.structure else 0))
        sizes.append(residual.strata.num_levels if residual.strata is not None and row == column else 0)
    if kind in _OF_MATRICES:
        exists = 0 <= term < len(sizes) and 0 <= row < sizes[term] and 0 <= column < sizes[term]
        exists = exists and (kind != "cor" or row != column)
    else:
        exists = term == -1 and column == 0 and 0 <= row < (compiled.X.num_columns if kind == "coef" else 1)
    if not exists:
        raise LmmError(f"The model has no {parameter}.")
    return Parameter(kind, term, row, column, name)


class Estimates(NamedTuple):
    """Of some fits, which are the first axis."""

    coef: Floats
    relative: list[Floats]  # by term: its covariance over sigma^2; then `residual_matrices`
    sigma: Floats
    rho: Floats

    def of(self, parameter: Parameter) -> Floats:
        """A parameter's value in each fit. A correlation with a constant effect is NaN."""
        kind, term, row, column, _ = parameter
        if kind == "coef":
            return self.coef[:, row]
        if term < 0:
            return {"sigma": self.sigma, "sigma2": self.sigma**2, "rho": self.rho}[kind]
        D = self.relative[term]
        if kind == "sd":
            return self.sigma * np.sqrt(D[:, row, row])
        if kind != "cor":
            return self.sigma**2 * D[:, row, column]
        with np.errstate(divide="ignore", invalid="ignore"):
            cor = D[:, row, column] / np.sqrt(D[:, row, row]) / np.sqrt(D[:, column, column])
        return np.where(np.abs(cor) > 1 - AT_BOUND, np.sign(cor), cor)


def estimates_of(solution: SolutionData, rho: float = np.nan) -> Estimates:
    """Of one fit."""
    relative = [(root @ root.T)[None] for root in solution.roots] + residual_matrices(
        solution.compiled, residual_parameters(solution)
    )
    return Estimates(solution.coef[None], relative, np.array([solution.sigma]), np.array([rho]))
