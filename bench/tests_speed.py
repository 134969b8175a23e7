"""What the tables of tests cost, beside the fit. Each is timed on a new fit, so nothing is cached."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import lmmcore as lmm
import markdown_text as text
import measure
import workloads

CALLS: dict[str, Callable[[lmm.Fit], object]] = {
    "coef_table()": lambda fit: fit.coef_table(),
    'coef_table(df="kenward-roger")': lambda fit: fit.coef_table(df="kenward-roger"),
    "anova()": lambda fit: fit.anova(),
    'coef_table(cov="cr2")': lambda fit: fit.coef_table(cov="cr2"),
}
# The robust covariance needs nested groupings.
PLAN = {"sleepstudy": list(CALLS), "long_1m": list(CALLS), "InstEval": list(CALLS)[:3]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(PLAN), help=f"among {', '.join(PLAN)}")
    parser.add_argument("--scale", type=float, default=1.0, help="of the simulated workloads")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for call in CALLS.values():
        call(lmm.fit(*workloads.make("sleepstudy")))

    print(text.machine(measure.describe_machine()), end="\n\n")
    print(text.header(["Workload", "Call", "Fit", "Call's time", "Call / fit"]))
    for name in arguments.workloads:
        try:
            formula, data = workloads.make(name, arguments.scale)
        except workloads.MissingDataError as error:
            print(text.row([name, error, "", "", ""]))
            continue
        for label in PLAN[name]:
            fitting, calling = [], []
            for _ in range(arguments.repeats):
                seconds, fit = measure.median_seconds(partial(lmm.fit, formula, data), 1)
                fitting.append(seconds)
                calling.append(measure.median_seconds(partial(CALLS[label], fit), 1)[0])
            base, own = statistics.median(fitting), statistics.median(calling)
            cells = [name, f"`{label}`", text.duration(base), text.duration(own), f"{own / base:.2f}"]
            print(text.row(cells), flush=True)


if __name__ == "__main__":
    main()
