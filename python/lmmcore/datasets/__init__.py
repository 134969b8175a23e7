"""Small published tables to try models on.

>>> from lmmcore import datasets
>>> datasets.load("sleepstudy").shape
(180, 3)
"""

from __future__ import annotations

from importlib import resources as _resources
from typing import NamedTuple as _NamedTuple

import pandas as _pd

from .._common.keywords import refuses_unknown as _refuses_unknown
from .._errors import LmmError as _LmmError
from .._wording import did_you_mean as _did_you_mean

__all__ = ["describe", "load", "names"]


class _Dataset(_NamedTuple):
    about: str
    credit: str
    formula: str


_NLME = "from the R package nlme (Pinheiro and Bates 2000)"
_DATASETS = {
    "sleepstudy": _Dataset(
        "Mean reaction time (ms) of 18 subjects on each of 10 days of a sleep restriction study.",
        "Belenky et al. (2003), from the R package lme4",
        "Reaction ~ Days + (Days | Subject)",
    ),
    "Dyestuff": _Dataset(
        "Yield of dyestuff (g) in 5 preparations from each of 6 batches of an intermediate product.",
        "Davies and Goldsmith (1972), from the R package lme4",
        "Yield ~ 1 + (1 | Batch)",
    ),
    "Penicillin": _Dataset(
        "Diameter (mm) of the zone of inhibition for 6 samples of penicillin, crossed with 24 plates.",
        "Davies and Goldsmith (1972), from the R package lme4",
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
    ),
    "Pastes": _Dataset(
        "Strength of a chemical paste in 2 assays of each of 3 casks, nested in 10 batches.",
        "Davies and Goldsmith (1972), from the R package lme4",
        "strength ~ 1 + (1 | batch/cask)",
    ),
    "Orthodont": _Dataset(
        "A distance (mm) on skull X-rays of 27 children at the ages of 8, 10, 12 and 14.",
        f"Potthoff and Roy (1964), {_NLME}",
        "distance ~ age * Sex + (age | Subject)",
    ),
    "Machines": _Dataset(
        "Productivity scores of 6 workers, 3 times on each of 3 machines.",
        f"Milliken and Johnson (1992), {_NLME}",
        "score ~ Machine + (0 + Machine | Worker)",
    ),
    "Oats": _Dataset(
        "Yield of oats in a split-plot trial: 6 blocks, 3 varieties and 4 doses of nitrogen.",
        f"Yates (1935), {_NLME}",
        "yield ~ nitro * Variety + (1 | Block/Variety)",
    ),
}


@_refuses_unknown
def names() -> list[str]:
    """The names that `load` and `describe` accept."""
    return list(_DATASETS)


@_refuses_unknown
def load(name: str) -> _pd.DataFrame:
    """A new copy of a table. The name may be in any letter case."""
    with (_resources.files(__name__) / f"{_resolve(name)}.csv").open("rb") as file:
        return _pd.read_csv(file)


@_refuses_unknown
def describe(name: str) -> str:
    """What a table holds, whom to credit for it, and a model to try."""
    name = _resolve(name)
    about, credit, formula = _DATASETS[name]
    return f"{name}: {about}\nSource: {credit}.\nExample: {formula}"


def _resolve(name: str) -> str:
    for known in _DATASETS:
        if known.lower() == str(name).lower():
            return known
    raise _LmmError(
        f"There is no data set {name!r}.{_did_you_mean(str(name), _DATASETS)} "
        f"The data sets are: {', '.join(_DATASETS)}."
    )
