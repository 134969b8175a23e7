"""All that is taken from formulaic: contrast matrices and orthogonal polynomials.

It is imported on first use, as most models need neither.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core._columns import Floats


def contrast_matrix(kind: str, label: str, levels: list[str]) -> tuple[Floats, list[str]]:
    """A row for each level and a column for each contrast, and the columns' names."""
    from formulaic.transforms import ContrastsRegistry

    contrasts = getattr(ContrastsRegistry, kind)()
    table = contrasts.get_coding_matrix(levels, reduced_rank=True)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    return table.to_numpy(np.float64), [pattern.format(name=label, field=field) for field in table.columns]


def polynomials(x: Floats, degree: int, state: dict[str, Any], *, raw: bool) -> Any:
    """A column for each degree from 1. An empty `state` is filled with what makes them orthogonal on x."""
    from formulaic.transforms import poly

    return poly(x, degree, raw=raw, _state=state)
