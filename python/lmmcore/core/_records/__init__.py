"""A solution as a record of statistical quantities, and back. docs/file-format.md lists them.

Each module writes one part of the record and reads it back. What it reads stands in for the compiled model,
behind the few methods of `Compiled`, `SolutionData` and `Variability` that call that. All else is the code of
a live fit.
"""
