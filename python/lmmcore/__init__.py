"""Fast, exact linear mixed models.

>>> import lmmcore as lmm
>>> fit = lmm.fit("Reaction ~ Days + (Days | Subject)", lmm.datasets.load("sleepstudy"))
>>> round(float(fit.coef["Days"]), 3)
10.467
"""

from __future__ import annotations

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._errors import (
    AliasedColumnWarning,
    ConvergenceWarning,
    DataWarning,
    FormulaWarning,
    LmmError,
    LmmWarning,
    SingularFitWarning,
    UnidentifiedWarning,
)

if TYPE_CHECKING:
    from . import core, datasets, efficiency, plot, small_area
    from ._comparison import compare
    from ._fit import Fit, load
    from ._formula.known import Precision
    from ._inference.means import MarginalMeans
    from ._intervals.bootstrap import Bootstrap
    from ._kinship import Kinship, kinship
    from ._lasso import Lasso, LassoPath, lasso, lasso_path
    from ._model import Model, fit
    from ._pedigree import Pedigree, pedigree
    from ._results.residual_structure import ResidualStructure
    from ._table_column import TableColumn
    from .core import Control

    __version__: str

__all__ = [
    "AliasedColumnWarning",
    "Bootstrap",
    "Control",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "FormulaWarning",
    "Kinship",
    "Lasso",
    "LassoPath",
    "LmmError",
    "LmmWarning",
    "MarginalMeans",
    "Model",
    "Pedigree",
    "Precision",
    "ResidualStructure",
    "SingularFitWarning",
    "TableColumn",
    "UnidentifiedWarning",
    "__version__",
    "compare",
    "core",
    "datasets",
    "efficiency",
    "fit",
    "kinship",
    "lasso",
    "lasso_path",
    "load",
    "pedigree",
    "plot",
    "small_area",
]

# Loaded on first use, so that importing lmmcore.core does not bring in pandas.
_SUBPACKAGES = ("core", "datasets", "efficiency", "plot", "small_area")
_HOMES = {
    "Bootstrap": "._intervals.bootstrap",
    "Control": ".core",
    "Fit": "._fit",
    "Kinship": "._kinship",
    "Lasso": "._lasso",
    "LassoPath": "._lasso",
    "MarginalMeans": "._inference.means",
    "Model": "._model",
    "Pedigree": "._pedigree",
    "Precision": "._formula.known",
    "ResidualStructure": "._results.residual_structure",
    "TableColumn": "._table_column",
    "compare": "._comparison",
    "fit": "._model",
    "kinship": "._kinship",
    "lasso": "._lasso",
    "lasso_path": "._lasso",
    "load": "._fit",
    "pedigree": "._pedigree",
}


def __getattr__(name: str) -> object:
    if name in _SUBPACKAGES:
        return _import_module(f".{name}", __name__)
    if name in _HOMES:
        value = getattr(_import_module(_HOMES[name], __name__), name)
    elif name == "__version__":
        value = _import_module("importlib.metadata").version(__name__)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
