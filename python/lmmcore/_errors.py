"""The package's error and warnings."""

from __future__ import annotations

import os
import warnings
from inspect import currentframe
from types import FrameType

from ._wording import printable


class LmmError(ValueError):
    """Input that cannot be fitted, or an option that does not apply. The message names the cause."""

    def __str__(self) -> str:
        # A line for each argument. Names and labels from the data may hold anything.
        return "\n".join(printable(str(line)) for line in self.args)


class LmmWarning(UserWarning):
    """Base class of every warning that lmmcore gives."""


class ConvergenceWarning(LmmWarning):
    """The optimiser stopped before the first-order condition held."""


class SingularFitWarning(LmmWarning):
    """An estimated covariance of random effects is rank deficient."""


class AliasedColumnWarning(LmmWarning):
    """A fixed-effects column is a combination of earlier ones, so its coefficient is NaN."""


class UnidentifiedWarning(LmmWarning):
    """The design cannot tell some covariance parameters apart."""


class DataWarning(LmmWarning):
    """The data may not mean what was intended, such as group labels that differ only in case."""


class FormulaWarning(LmmWarning):
    """The formula may not mean what was intended, such as `||` on a factor."""


def warn(message: str, category: type[LmmWarning]) -> None:
    """Warn at the first calling line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)
