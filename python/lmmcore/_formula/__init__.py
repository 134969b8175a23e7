"""A formula and a table in; arrays, level codes and names out.

    text   -> syntax (a tree) -> terms (a Formula, cached by its text)
    table  -> vectors -> expressions (a value for each variable) -> frame (the usable rows)
    values -> layout (which columns, and their names) -> matrix (the core's Columns)

`bind` runs the whole. It returns the arrays, and a `Spec` that builds them again on new rows.
"""

from .binding import bind
from .bound import Bound
from .frame import Rows
from .response import read_response
from .spec import Spec

__all__ = ["Bound", "Rows", "Spec", "bind", "read_response"]
