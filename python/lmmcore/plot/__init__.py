"""Pictures of a fit. They need Matplotlib: `pip install "lmmcore[plot]"`.

Each function draws on the axes `ax`, or on a new figure, and returns the axes. None shows the figure or
changes a setting of Matplotlib. Where a picture has only part of the data, its title says which.
"""

from ._autocorrelation import acf
from ._diagnostics import qq, residuals, scale_location
from ._effects import caterpillar
from ._lasso_path import lasso_path
from ._means import marginal_means
from ._p_values import p_values
from ._profile import profile
from ._trajectories import trajectories

__all__ = [
    "acf",
    "caterpillar",
    "lasso_path",
    "marginal_means",
    "p_values",
    "profile",
    "qq",
    "residuals",
    "scale_location",
    "trajectories",
]
