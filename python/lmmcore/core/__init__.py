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
from ._compression import CompressedRows, Compression, compress_rows
from ._control import Control
from ._design import Design
from ._runtime import kernel
from ._solution import Diagnostics, Solution
from ._terms import Term

if TYPE_CHECKING:
    from ._many import ContrastTests, ManyFits
    from ._shard import Shard
    from ._sharded import ShardedDesign, ShardPool

__all__ = [
    "CompressedRows",
    "Compression",
    "ContrastTests",
    "Control",
    "Design",
    "Diagnostics",
    "ManyFits",
    "PivotedCholesky",
    "Shard",
    "ShardPool",
    "ShardedDesign",
    "Solution",
    "Term",
    "compress_rows",
    "kernel",
    "pivoted_cholesky",
]

_LOADED_ON_USE = {
    "ContrastTests": "._many",
    "ManyFits": "._many",
    "Shard": "._shard",
    "ShardPool": "._sharded",
    "ShardedDesign": "._sharded",
}


def __getattr__(name: str) -> object:
    if name in _LOADED_ON_USE:
        return getattr(_import_module(_LOADED_ON_USE[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
