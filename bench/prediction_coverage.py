"""How often the 95% intervals of `predict` cover, on small unbalanced designs."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import lmmcore as lmm
import markdown_text as text

Table = dict[str, np.ndarray]
NEW_ROWS = 20  # of fitted groups, and as many of new ones
TARGETS = ["Observation, fitted group", "Observation, new group", "Mean, fitted group", "Mean over groups"]


class Case(NamedTuple):
    """y = 1 + x + the effects + a standard normal residual."""

    formula: str
    groups: Callable[[np.random.Generator], Table]
    sd: dict[str, tuple[float, float]]  # by grouping: of the intercept and of the slope on x


def one_way(levels: int) -> Callable[[np.random.Generator], Table]:
    return lambda rng: {"g": np.repeat(np.arange(levels), rng.integers(2, 11, levels))}


def nested(rng: np.random.Generator) -> Table:
    outer = np.repeat(np.arange(10), rng.integers(2, 5, 10))
    inner = np.repeat(np.arange(len(outer)), rng.integers(2, 7, len(outer)))
    return {"g": outer[inner], "h": inner}


def crossed(rng: np.random.Generator) -> Table:
    cells = rng.choice(15 * 10, 90, replace=False)
    return {"g": cells // 10, "h": cells % 10}


CASES = {
    "Intercepts, 6 groups": Case("y ~ x + (1 | g)", one_way(6), {"g": (1, 0)}),
    "Intercepts, 30 groups": Case("y ~ x + (1 | g)", one_way(30), {"g": (1, 0)}),
    "Small variance, 10 groups": Case("y ~ x + (1 | g)", one_way(10), {"g": (0.3, 0)}),
    "Slopes, 12 groups": Case("y ~ x + (x | g)", one_way(12), {"g": (1, 0.5)}),
    "Nested, 10 outer groups": Case("y ~ x + (1 | g) + (1 | h)", nested, {"g": (1, 0), "h": (0.7, 0)}),
    "Crossed, 15 by 10": Case("y ~ x + (1 | g) + (1 | h)", crossed, {"g": (1, 0), "h": (0.7, 0)}),
}


def coverage(case: Case, replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Replicates x targets x (default, normal quantile): the share of the new rows that was covered."""
    groups = case.groups(rng)
    n = len(groups["g"])
    # Crossed levels are paired afresh, so many pairs were never seen together.
    picks = {name: rng.integers(0, n, NEW_ROWS) for name in groups}
    rows = {
        name: np.concatenate(
            [codes, codes[picks[name if case.groups is crossed else "g"]], n + np.arange(NEW_ROWS)]
        )
        for name, codes in groups.items()
    }
    x = rows["x"] = rng.standard_normal(n + 2 * NEW_ROWS)
    model = lmm.Model(case.formula, {"y": x[:n], **{name: column[:n] for name, column in rows.items()}})
    new = {name: column[n:] for name, column in rows.items()}
    shares = np.empty((replicates, 2, 2, 2))
    for replicate in shares:
        mean = 1 + x
        for name, sd in case.sd.items():
            effects = (sd * rng.standard_normal((n + NEW_ROWS, 2)))[rows[name]]
            mean = mean + effects[:, 0] + effects[:, 1] * x
        y = mean + rng.standard_normal(len(x))
        fit = model.fit(y=y[:n])
        means = np.concatenate([mean[n:-NEW_ROWS], 1 + x[-NEW_ROWS:]])
        for share, interval, truth in zip(
            replicate, ("prediction", "confidence"), (y[n:], means), strict=True
        ):
            table = fit.predict(new, new_groups="population", interval=interval)
            estimate, se, _, lower, upper = table.to_numpy().T
            covered = [
                (lower <= truth) & (truth <= upper),
                np.abs(truth - estimate) <= stats.norm.ppf(0.975) * se,
            ]
            share[:] = np.reshape(covered, (2, 2, NEW_ROWS)).mean(axis=2).T
    return shares.reshape(replicates, len(TARGETS), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", lmm.SingularFitWarning)
    print(text.header(["Design", *TARGETS]))
    errors = []
    for seed, (name, case) in enumerate(CASES.items()):
        shares = 100 * coverage(case, replicates, np.random.default_rng(seed))
        errors.append(shares.std(axis=0, ddof=1) / np.sqrt(replicates))
        cells = [f"{default:.1f} ({normal:.1f})" for default, normal in shares.mean(axis=0)]
        print(text.row([name, *cells]), flush=True)
    largest = np.max(errors, axis=(0, 2))
    print(text.row(["Largest Monte Carlo standard error", *(f"{error:.2f}" for error in largest)]))
    print(f'\nPer cent covered in {replicates:,} data sets a design; in brackets with `df="normal"`.')


if __name__ == "__main__":
    main()
