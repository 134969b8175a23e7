"""Seeded small designs, varied as real data are. `draw(seed)` is the same design every time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

EFFECTS = ("1", "x1", "x2", "x3")
LAYOUTS = ("one grouping", "nested", "crossed")
MOST_EFFECTS, MOST_ROWS = 100, 240


@dataclass(frozen=True)
class Grouping:
    name: str
    codes: np.ndarray
    size: int  # it has the first `size` of EFFECTS
    is_correlated: bool

    def term(self) -> str:
        return f"({' + '.join(EFFECTS[: self.size])} {'|' if self.is_correlated else '||'} {self.name})"


@dataclass(frozen=True)
class Case:
    """The table has the columns y, w, x1 to x3, and a to c."""

    layout: str
    table: pd.DataFrame
    num_fixed: int  # the first of EFFECTS
    groupings: list[Grouping]
    method: str

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join([*EFFECTS[: self.num_fixed], *(each.term() for each in self.groupings)])


def _covariate(rng: np.random.Generator, n: int) -> np.ndarray:
    kinds = [
        rng.standard_normal(n),
        rng.permutation(n) % 2,  # a treatment
        rng.integers(0, 10, n),  # a visit
        rng.normal(50, 10, n),  # an age
        rng.lognormal(0, 1, n),  # a dose
        rng.integers(2000, 2012, n),  # a calendar year
    ]
    return kinds[rng.choice(6, p=[0.4, 0.15, 0.2, 0.1, 0.1, 0.05])].astype(float)


def _codes(rng: np.random.Generator, levels: int, n: int) -> np.ndarray:
    """Every level occurs. The sizes are equal, somewhat uneven or very uneven."""
    spread = rng.choice([0, 0.3, 1.2])
    if spread == 0:
        return rng.permutation(n) % levels
    shares = rng.lognormal(0, spread, levels)
    return rng.permutation(
        np.append(np.arange(levels), rng.choice(levels, n - levels, p=shares / shares.sum()))
    )


def _root(rng: np.random.Generator, size: int) -> np.ndarray:
    """Of a covariance of any rank from 0, whose standard deviations are tiny, moderate or huge."""
    rank = rng.integers(0, size) if rng.random() < 0.4 else size
    low, high = [(-3, -1), (-0.7, 0.7), (1, 2.5)][rng.choice(3, p=[0.15, 0.7, 0.15])]
    return 10 ** rng.uniform(low, high, (size, 1)) * rng.standard_normal((size, rank)) / np.sqrt(max(rank, 1))


def _shape(rng: np.random.Generator, count: int, is_nested: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each grouping's levels and effects."""
    while True:
        levels = np.exp(rng.uniform(np.log(3), np.log(31), count)).astype(int)
        sizes = rng.choice(
            [1, 2, 3, 4], count, p=[0.15, 0.4, 0.25, 0.2] if count == 1 else [0.45, 0.35, 0.12, 0.08]
        )
        if levels @ sizes <= MOST_EFFECTS and not (is_nested and levels[1] < 2 * levels[0]):
            return levels, sizes


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    layout = str(rng.choice(LAYOUTS, p=[0.5, 0.2, 0.3]))
    names = {"one grouping": ["a"], "nested": ["a", "a:b"], "crossed": ["a", "b", "c"]}[layout]
    names = names[: 2 + (rng.random() < 0.25)]
    levels, sizes = _shape(rng, len(names), layout == "nested")
    n = min(int(levels @ sizes * rng.uniform(1.3, 5)) + int(rng.integers(8, 30)), MOST_ROWS)
    codes = [_codes(rng, count, n) for count in levels]
    if layout == "nested":
        codes[0] = _codes(rng, levels[0], levels[1])[codes[1]]

    x = np.column_stack([_covariate(rng, n) for _ in EFFECTS[1:]])
    if rng.random() < 0.2:  # two covariates are correlated
        x[:, 1] += rng.uniform(0.5, 3) * x[:, 1].std() * (x[:, 0] - x[:, 0].mean()) / x[:, 0].std()
    if rng.random() < 0.2:  # one differs between the groups
        x[:, 0] += x[:, 0].std() * rng.standard_normal(levels[0])[codes[0]]
    # The true effects act around the covariates' means, or around their least values.
    origin = x.mean(axis=0) if rng.random() < 0.6 else x.min(axis=0)
    columns = np.column_stack([np.ones(n), (x - origin) / x.std(axis=0)])

    tails = 3 if rng.random() < 0.25 else 1000
    weights = rng.lognormal(0, 1, n) if rng.random() < 0.2 else np.ones(n)
    num_fixed = int(rng.integers(1 if rng.random() < 0.15 else max(sizes), 5))
    y = columns[:, :num_fixed] @ rng.standard_normal(num_fixed) + rng.standard_t(tails, n) / np.sqrt(weights)
    groupings = []
    for name, own, count, size in zip(names, codes, levels, sizes, strict=True):
        root = _root(rng, size)
        effects = rng.standard_t(tails, (count, root.shape[1])) @ root.T
        y += (columns[:, :size] * effects[own]).sum(axis=1)
        groupings.append(Grouping(name, own, int(size), bool(size == 1 or rng.random() < 0.7)))

    table = {"y": y * 10 ** rng.uniform(-2, 3), "w": weights, **dict(zip(EFFECTS[1:], x.T, strict=True))}
    table |= dict(zip("abc", [*codes, codes[0], codes[0]], strict=False))
    return Case(layout, pd.DataFrame(table), num_fixed, groupings, str(rng.choice(["ml", "reml"])))
