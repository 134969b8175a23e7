"""A formula and a table in; arrays, level codes and names out.

    text/       the formula's text to a tree, and the tree to terms: a `Formula`, cached by its text
    tables/     a table's columns to numbers and factors
    variables/  a value for each variable of the formula, on the usable rows
    matrices/   which columns the terms have, their names, and the core's `Columns`

Each imports only those before it, and the modules beside them put them together.
`bind` runs the whole. It returns the arrays, and a `Spec` that builds them again on new rows.
"""

from .binding import bind
from .bound import Bound
from .response import read_response
from .spec import Spec
from .variables.frame import Rows

__all__ = ["Bound", "Rows", "Spec", "bind", "read_response"]
