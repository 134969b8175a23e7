"""Linear mixed models on arrays, for libraries. Importing this loads neither pandas nor SciPy.

>>> import numpy as np
>>> from lmmcore.core import Design, Term
>>> groups = [0, 0, 1, 1, 2, 2]
>>> solution = Design(np.ones((6, 1)), [Term(groups)]).fit([1, 3, 6, 8, 11, 13])
>>> solution.coef.round(6), solution.cov_re[0].round(6)
(array([7.]), array([[24.]]))
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._cholesky import PivotedCholesky, pivoted_cholesky
from ._control import Control
from ._design import Design
from ._runtime import kernel
from ._solution import Diagnostics, Solution
from ._terms import Term

if TYPE_CHECKING:
    from ._many import ContrastTests, ManyFits

__all__ = [
    "ContrastTests",
    "Control",
    "Design",
    "Diagnostics",
    "ManyFits",
    "PivotedCholesky",
    "Solution",
    "Term",
    "kernel",
    "pivoted_cholesky",
]


def __getattr__(name: str) -> object:
    if name in ("ContrastTests", "ManyFits"):
        return getattr(_import_module("._many", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
