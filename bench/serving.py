"""What `predict` costs for one row, with few groups and with many. It fails if the time more than doubles."""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import lmmcore as lmm
import markdown_text as text
import measure

MOST_GROWTH = 2.0
# The grouping, the type of its labels, and what is special.
CASES = {
    "Integer labels": ("g", "int", ""),
    "Text labels": ("g", "str", ""),
    "Text labels, a new group": ("g", "str", "new"),
    "A categorical column": ("g", "category", ""),
    "`site:g`": ("site:g", "int", ""),
    "A loaded fit": ("g", "int", "loaded"),
    'The same, with an interval and `df="normal"`': ("g", "int", "loaded, interval"),
}


def make(num_groups: int, kind: str) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    number = np.arange(3 * num_groups) // 3
    table = pd.DataFrame({"g": number, "site": number % 10, "x": rng.normal(size=len(number))})
    table["y"] = table.x + rng.normal(size=num_groups)[number] + rng.normal(size=len(number))
    return table if kind == "int" else table.assign(g=("g" + table.g.astype(str)).astype(kind))


def one_row(num_groups: int, grouping: str, kind: str, special: str) -> Callable[[], object]:
    table = make(num_groups, kind)
    fit, row = lmm.fit(f"y ~ x + (1 | {grouping})", table), table.iloc[[len(table) // 2]]
    if "loaded" in special:
        with tempfile.TemporaryDirectory() as folder:
            fit.save(f"{folder}/fit.lmm")
            fit = lmm.load(f"{folder}/fit.lmm")
    if "interval" in special:
        return partial(fit.predict, row, interval="prediction", df="normal")
    return partial(fit.predict, row.assign(g="other") if special == "new" else row, new_groups="population")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, nargs=2, default=[100, 500_000])
    parser.add_argument("--repeats", type=int, default=500)
    arguments = parser.parse_args()
    print(text.machine(measure.describe_machine()), end="\n\n")
    print(text.header(["Row", *(f"{size:,} groups" for size in arguments.groups), "Ratio", "First call"]))
    ratios = []
    for name, case in CASES.items():
        calls = [one_row(size, *case) for size in arguments.groups]
        first = [measure.median_seconds(call, 1)[0] for call in calls][-1]
        # In turns, so that a change in the machine's speed reaches both.
        turns = [[measure.median_seconds(call, 1)[0] for call in calls] for _ in range(arguments.repeats)]
        few, many = map(statistics.median, zip(*turns, strict=True))
        ratios.append(many / few)
        cells = [text.duration(few), text.duration(many), f"{many / few:.2f}", text.duration(first)]
        print(text.row([name, *cells]), flush=True)
    if max(ratios) > MOST_GROWTH:
        sys.exit(f"The time grew {max(ratios):.1f}-fold with the groups.")


if __name__ == "__main__":
    main()
