"""A model's parameters: their names, and their values in one fit or in many."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmmError
from .._problem import Problem
from .._wording import did_you_mean, listing, show
from ..core import Solution
from ..core._batch import Batch
from ..core._columns import Floats
from ..core._held import AT_BOUND
from ..core._methods import split_covariances
from ..core._residual_parts import residual_matrices

# The kinds of parameter that have intervals.
WITH_INTERVALS = ("coef", "sd", "cor", "sigma")


class Parameter(NamedTuple):
    """A fixed effect has its column in `row`. A term's parameter is at `row, column` of its covariance."""

    name: str
    kind: str  # coef; sd, var, cov, cor; sigma, sigma2, rho
    term: int = -1
    row: int = 0
    column: int = 0


class Estimates(NamedTuple):
    """Of some fits, which are the first axis."""

    coef: Floats
    relative: list[Floats]  # by term: its covariance over sigma^2; then `residual_matrices`
    sigma: Floats
    rho: Floats

    def of(self, parameter: Parameter) -> Floats:
        """A parameter's value in each fit. A correlation with a constant effect is NaN."""
        _, kind, term, row, column = parameter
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


def estimates_of(solution: Solution, rho: float = np.nan) -> Estimates:
    """Of one fit."""
    relative = [(root @ root.T)[None] for root in solution._roots] + residual_matrices(solution)
    return Estimates(solution.coef[None], relative, np.array([solution.sigma]), np.array([rho]))


def estimates_of_batch(solution: Solution, batch: Batch) -> Estimates:
    """Of refits of the solution's model."""
    sizes = solution._compiled.sizes()
    of_residuals = residual_matrices(solution, batch.covariances[:, sum(size * size for size in sizes) :])
    return Estimates(
        batch.coef, split_covariances(batch.covariances, sizes) + of_residuals, batch.sigma, batch.ratio
    )


def list_parameters(problem: Problem, kinds: Sequence[str]) -> list[Parameter]:
    """Those of some kinds: the fixed effects, each term's in turn, and the residual's unless it is known."""
    spec = problem.bound.spec
    found = [Parameter(name, "coef", row=j) for j, name in enumerate(spec.fixed.names)]
    taken = set(spec.fixed.names)

    def add(name: str, kind: str, *place: int) -> None:
        while name in taken:
            name += "_"
        found.append(Parameter(name, kind, *place))

    for grouping, group in spec.groups.items():
        effects = iter(spec.effect_names(grouping))
        for t in group.terms:
            term = problem.bound.terms[t]
            names = [next(effects) for _ in range(term.num_effects)]
            for kind in ("sd", "var"):
                for i, name in enumerate(names):
                    add(f"{kind}({name} | {grouping})", kind, t, i, i)
            for kind in () if term._structure == "diag" else ("cov", "cor"):
                for i, j in combinations(range(len(names)), 2):
                    add(f"{kind}({names[i]}, {names[j]} | {grouping})", kind, t, i, j)
    for kind in () if problem.sigma_is_known else ("sigma", "sigma2"):
        add(kind, kind)
    found += _residual_parameters(problem)
    if spec.groups:
        add("rho", "rho")
    return [parameter for parameter in found if parameter.kind in kinds]


def _residual_parameters(problem: Problem) -> Iterator[Parameter]:
    """Those beside sigma, which stands for the first visit and the first level."""
    labels, t = problem.bound.residual_labels, len(problem.bound.terms)
    if labels is None:
        return
    structure = labels.formula.structure
    visits = [] if labels.visits is None else labels.visits.tolist()
    levels = [] if labels.strata is None else labels.strata.index().tolist()
    for kind in ("sd", "var"):
        for term, names in ((t, visits if structure == "us" else []), (t + 1, levels)):
            for i in range(1, len(names)):
                yield Parameter(f"{kind}({names[i]} | residual)", kind, term, i, i)
    if structure in ("ar1", "cs"):
        yield Parameter("cor(residual)", "cor", t, 0, 1)
    for lag in range(1, len(visits)) if structure == "toep" else ():
        yield Parameter(f"cor(lag {lag} | residual)", "cor", t, 0, lag)
    for kind in ("cov", "cor") if structure == "us" else ():
        for i, j in combinations(range(len(visits)), 2):
            yield Parameter(f"{kind}({visits[i]}, {visits[j]} | residual)", kind, t, i, j)


def select_parameters(problem: Problem, names: Any) -> list[Parameter]:
    """Those with intervals that the caller named, or all for None."""
    by_name = {parameter.name: parameter for parameter in list_parameters(problem, WITH_INTERVALS)}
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


def parameter_table(parameters: Sequence[Parameter], columns: Sequence[str], rows: Any) -> Any:
    """A row for each parameter."""
    values = np.array(rows, float).reshape(len(parameters), len(columns))
    return pd.DataFrame(values, index=[parameter.name for parameter in parameters], columns=list(columns))
