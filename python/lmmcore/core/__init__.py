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
from ._diagnostics import Diagnostics
from ._input.columns import Columns, Indicators, copy_columns
from ._input.entries import Entries
from ._input.grouping import Grouping
from ._input.known import KnownCovariance
from ._input.residual import Residual
from ._input.terms import Term
from ._memory import require_room
from ._pedigree import inbreeding
from ._runtime import kernel
from ._shards.compression import CompressedRows, Compression, compress_rows
from ._solution import Solution

if TYPE_CHECKING:
    from ._batches.many import ManyFits
    from ._batches.replicates import Replicates
    from ._batches.scan import Scan
    from ._batches.simulation import Draws
    from ._inference.conditional import Prediction
    from ._inference.degrees import StandardErrors
    from ._inference.hypothesis import ContrastTests
    from ._inference.residual_estimate import ResidualEstimate
    from ._inference.tester import FTests, Tester
    from ._intervals.parameters import Parameter
    from ._intervals.profile import Profiles
    from ._lasso import LassoSolver
    from ._records.restore import restore
    from ._shards.shard import Shard
    from ._shards.sharded import ShardedDesign, ShardPool

__all__ = [
    "Columns",
    "CompressedRows",
    "Compression",
    "ContrastTests",
    "Control",
    "Design",
    "Diagnostics",
    "Draws",
    "Entries",
    "FTests",
    "Grouping",
    "Indicators",
    "KnownCovariance",
    "LassoSolver",
    "ManyFits",
    "Parameter",
    "PivotedCholesky",
    "Prediction",
    "Profiles",
    "Replicates",
    "Residual",
    "ResidualEstimate",
    "Scan",
    "Shard",
    "ShardPool",
    "ShardedDesign",
    "Solution",
    "StandardErrors",
    "Term",
    "Tester",
    "compress_rows",
    "copy_columns",
    "inbreeding",
    "kernel",
    "pivoted_cholesky",
    "require_room",
    "restore",
]

# What follows a fit is loaded on first use, to keep the import short.
_HOMES = {
    "Shard": "._shards.shard",
    "ShardPool": "._shards.sharded",
    "ShardedDesign": "._shards.sharded",
    "ContrastTests": "._inference.hypothesis",
    "Draws": "._batches.simulation",
    "FTests": "._inference.tester",
    "LassoSolver": "._lasso",
    "ManyFits": "._batches.many",
    "Parameter": "._intervals.parameters",
    "Prediction": "._inference.conditional",
    "Profiles": "._intervals.profile",
    "Replicates": "._batches.replicates",
    "ResidualEstimate": "._inference.residual_estimate",
    "Scan": "._batches.scan",
    "StandardErrors": "._inference.degrees",
    "Tester": "._inference.tester",
    "restore": "._records.restore",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
