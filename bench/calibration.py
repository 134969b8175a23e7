"""How often each test rejects a true null at 5%, on small unbalanced designs. Fits are by REML."""

from __future__ import annotations

import argparse
import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import lmmcore as lmm
import markdown_text as text

METHODS = {
    **{
        df: {"df": df}
        for df in ("normal", "residual", "satterthwaite", "satterthwaite-expected", "kenward-roger")
    },
    "cr0, normal": {"cov": "cr0", "df": "normal"},
    "cr2": {"cov": "cr2"},
}


class Study(NamedTuple):
    name: str
    formula: str
    data: pd.DataFrame
    hypothesis: str
    effects: list[tuple[str, str | None, float]]  # grouping, slope, sd; the residual's sd is 1
    nested: bool = True


def studies() -> list[Study]:
    rng = np.random.default_rng(1)

    def clusters(sizes: list[int], arms: int) -> pd.DataFrame:
        g = np.repeat(np.arange(len(sizes)), sizes)
        return pd.DataFrame({"g": g, "arm": np.array(list("abc"))[g % arms], "x": rng.uniform(-2, 2, len(g))})

    eight, nine = clusters([2, 3, 4, 5, 7, 9, 12, 20], 2), clusters([2, 2, 3, 4, 5, 6, 9, 12, 16], 3)
    slopes = clusters([3, 3, 4, 4, 5, 6, 7, 8, 10, 12], 2)
    cells = pd.DataFrame([(g, h) for g in range(10) for h in range(6)], columns=["g", "h"])
    crossed = cells.sample(42, random_state=1).assign(arm=lambda d: np.where(d.h < 3, "a", "b"))
    intercept, both = [("g", None, 0.7)], [("g", None, 1.0), ("g", "x", 0.6)]
    return [
        Study("2 arms, 8 clusters", "arm + x + (1 | g)", eight, "arm[T.b]", intercept),
        Study("3 arms, 9 clusters", "arm + x + (1 | g)", nine, "arm[T.b], arm[T.c]", intercept),
        Study("Slope, 10 subjects", "x + (x | g)", slopes, "x", both),
        Study("Slope left out", "x + (1 | g)", slopes, "x", both),
        Study(
            "10 x 6 crossed",
            "arm + (1 | g) + (1 | h)",
            crossed,
            "arm[T.b]",
            [*intercept, ("h", None, 0.7)],
            False,
        ),
    ]


def run(study: Study, replicates: int, rng: np.random.Generator) -> list[str]:
    """The rate of each method, and then the share of singular fits."""
    data, model = study.data, lmm.Model(f"~ {study.formula}", study.data)
    methods = {name: options for name, options in METHODS.items() if study.nested or "cov" not in options}
    p, singular = {name: np.empty(replicates) for name in methods}, 0
    for replicate in range(replicates):
        y = rng.standard_normal(len(data))
        for grouping, slope, sd in study.effects:
            codes = data[grouping].to_numpy()
            y += sd * rng.standard_normal(codes.max() + 1)[codes] * (data[slope].to_numpy() if slope else 1)
        fit = model.fit(y=y)
        singular += fit.singular
        for name, options in methods.items():
            p[name][replicate] = fit.test(study.hypothesis, **options).iat[0, 3]
    return [*(_rate(p[name]) if name in p else "" for name in METHODS), f"{100 * singular / replicates:.0f}"]


def _rate(p: np.ndarray) -> str:
    undefined = int(np.isnan(p).sum())
    return f"{100 * np.sum(p < 0.05) / (len(p) - undefined):.1f}" + (
        f" ({undefined} NaN)" if undefined else ""
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", lmm.LmmWarning)
    error = 100 * math.sqrt(0.05 * 0.95 / replicates)
    print(f"Per cent of {replicates:,} replicates. The Monte Carlo standard error at 5% is {error:.1f}.\n")
    print(text.header(["Design", *METHODS, "Singular fits"]))
    for seed, study in enumerate(studies()):
        print(text.row([study.name, *run(study, replicates, np.random.default_rng(seed))]), flush=True)


if __name__ == "__main__":
    main()
