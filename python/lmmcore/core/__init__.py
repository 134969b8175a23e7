"""Linear mixed models on arrays, for libraries. Importing this loads neither pandas nor formulaic.

>>> import numpy as np
>>> from lmmcore.core import Design, Term
>>> groups = [0, 0, 1, 1, 2, 2]
>>> solution = Design(np.ones((6, 1)), [Term(groups)]).fit([1, 3, 6, 8, 11, 13])
>>> solution.coef.round(6), solution.cov_re[0].round(6)
(array([7.]), array([[24.]]))
"""

from ._cholesky import PivotedCholesky, pivoted_cholesky
from ._control import Control
from ._design import Design
from ._many import ContrastTests, ManyFits
from ._runtime import kernel
from ._solution import Diagnostics, Solution
from ._terms import Term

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
