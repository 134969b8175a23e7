"""ML or REML? Their errors in the variances, after Longford, "On the inefficiency of the restricted
maximum likelihood".

>>> import lmmcore as lmm
>>> fit = lmm.fit("Yield ~ 1 + (1 | Batch)", lmm.datasets.load("Dyestuff"))
>>> lmm.efficiency.estimates(fit)["variance"].round(2).to_dict()
{'ml': 1388.33, 'reml': 1764.05, 'minimum_mse': 1119.96}
"""

from ._estimates import estimates
from ._monte_carlo import simulate
from ._risk import risk

__all__ = ["estimates", "risk", "simulate"]
