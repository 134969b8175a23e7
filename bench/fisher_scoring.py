"""The Fisher scoring variants on the three simulation designs of Maullin-Sapey and Nichols (Tables 1, 2)."""

from __future__ import annotations

import argparse
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import lmmcore as lmm
import markdown_text
import measure

ALGORITHMS = ("fs", "ffs", "sfs", "fsfs", "csfs", "auto")
METHODS = ("ml", "reml")
# Each factor's levels and effects.
SETTINGS = {1: [(50, 2)], 2: [(100, 3), (50, 2)], 3: [(100, 4), (50, 3), (10, 2)]}
ROWS = 1000


def simulate(setting: int, seed: int) -> tuple[str, pd.DataFrame]:
    """The paper's sizes. Its parameters are in a supplement, so these are our own."""
    rng = np.random.default_rng([setting, seed])
    data = {f"x{j}": rng.standard_normal(ROWS) for j in range(1, 5)}
    formula = "y ~ " + " + ".join(data)
    y = 4 + np.column_stack(list(data.values())) @ [3, 2, 1, 0] + rng.standard_normal(ROWS)
    for factor, (levels, size) in enumerate(SETTINGS[setting]):
        groups = rng.integers(levels, size=ROWS)
        slopes = {f"z{factor}{j}": rng.standard_normal(ROWS) for j in range(1, size)}
        effects = rng.standard_normal((levels, size)) @ (np.eye(size) + 0.4 * np.eye(size, k=1))
        y += (np.column_stack([np.ones(ROWS), *slopes.values()]) * effects[groups]).sum(axis=1)
        data |= {f"g{factor}": groups, **slopes}
        formula += f" + ({' + '.join(slopes)} | g{factor})"
    return formula, pd.DataFrame({"y": y, **data})


def iterations(replicates: int) -> None:
    rows = []
    for setting in SETTINGS:
        models = [lmm.Model(*simulate(setting, seed)) for seed in range(replicates)]
        for method in METHODS:
            fits = {
                name: [model.fit(method=method, algorithm=name) for model in models] for name in ALGORITHMS
            }
            cells, worst = [], 0.0
            for own in fits.values():
                counts = [fit.diagnostics.iterations for fit in own]
                failed = sum(not fit.converged for fit in own)
                cells.append(
                    f"{np.mean(counts):.1f} ({np.std(counts, ddof=1):.1f})"
                    + f", {failed} failed" * bool(failed)
                )
                pairs = zip(own, fits["auto"], strict=True)
                worst = max(worst, *(abs(fit.criterion - other.criterion) for fit, other in pairs))
            rows.append([setting, method.upper(), *cells, f"{worst:.0e}"])
    print(f"Mean iterations (standard deviation) over {replicates} tables.\n")
    print(markdown_text.table(["Design", "Method", *ALGORITHMS, "Largest gap to auto"], rows))


def singular(replicates: int) -> None:
    rng, groups, x = np.random.default_rng(1), np.arange(120) // 6, np.arange(120) % 6
    Y = x[:, None] + rng.standard_normal((20, replicates))[groups] + rng.standard_normal((120, replicates))
    model = lmm.Model("~ x + (x | g)", {"x": x, "g": groups})
    default = model.fit_many(Y, method="ml")
    rows, best = [], default.criterion[default.singular]
    for name in ALGORITHMS[:-1]:
        fits = model.fit_many(Y[:, default.singular], method="ml", algorithm=name)
        gaps = fits.criterion - best
        rows.append(
            [name, (gaps < 1e-6).sum(), (~fits.converged).sum(), (fits.converged & (gaps >= 1e-6)).sum()]
        )
    print(f"{len(best)} ML fits with a singular optimum, of 20 groups of 6 with a random slope.\n")
    print(markdown_text.table(["Algorithm", "Reached it", "Said not converged", "Converged elsewhere"], rows))


def lme4(formula: str, frame: pd.DataFrame) -> list[list[float]]:
    """For ML and REML: seconds, evaluations and the criterion."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "table.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), formula]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [[float(word) for word in line.split()] for line in lines]


def times(repeats: int) -> None:
    rows = []
    for setting in SETTINGS:
        formula, frame = simulate(setting, 0)
        peer = lme4(formula, frame) if shutil.which("Rscript") else None
        for position, method in enumerate(METHODS):
            cells = []
            for name in ALGORITHMS:
                call = partial(lmm.fit, formula, frame, method=method, algorithm=name)
                seconds, fit = measure.median_seconds(call, repeats)
                cells.append(markdown_text.duration(seconds))
            if peer is None:
                cells += ["absent", "", ""]
            else:
                taken, evaluations, criterion = peer[position]
                cells += [markdown_text.duration(taken), int(evaluations), f"{criterion - fit.criterion:.0e}"]
            rows.append([setting, method.upper(), *cells])
    print(f"One table each. lmmcore: the whole fit, median of {repeats}. lme4: optimizeLmer alone, once.\n")
    print(
        markdown_text.table(
            ["Design", "Method", *ALGORITHMS, "lme4", "Its evaluations", "Its gap to auto"], rows
        )
    )


def main() -> None:
    studies = {"iterations": (iterations, 20), "singular": (singular, 400), "times": (times, 3)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    study, replicates = studies[options.study]
    warnings.simplefilter("ignore", lmm.LmmWarning)
    study(options.replicates or replicates)


if __name__ == "__main__":
    main()
