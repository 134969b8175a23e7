"""The engines that fit residual structures, and a study on which they are compared."""

from functools import cache
from types import SimpleNamespace

import numpy as np

ENGINES = ["henderson", "marginal"]


@cache
def rows(subjects=16, visits=5):
    """Visits with gaps, in any order."""
    rng = np.random.default_rng(0)
    kept = rng.permutation(subjects * visits)[:-10]
    subject, visit = np.divmod(kept, visits)
    n = len(kept)
    return SimpleNamespace(
        n=n,
        visits=visits,
        subject=subject,
        visit=visit,
        arm=subject % 2,
        half=(subject + visit) % 3,
        clinic=subject // 4,
        week=subject * visits + visit // 2,
        rater=rng.integers(0, 7, n),
        time=visit + rng.uniform(0, 0.6, n),
        depth=rng.uniform(0, 2, n),
        x=rng.standard_normal(n),
        w=rng.uniform(0.5, 2, n),
    )
