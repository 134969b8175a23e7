"""Crossed models: the iterative solver beside gpboost and at 32 million rows; `print`, and a warm start."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import markdown_text as text
import measure
import workload_files
import workloads


class Race(NamedTuple):
    workload: str
    solver: str
    target: float  # how many times faster than gpboost
    aim: float


# compare.py races the direct solver.
RACES = [
    Race("ratings_1m", "iterative", 10, 25),
    Race("ratings_10m", "auto", 20, 50),
    Race("wages_2m", "iterative", 30, 80),
]


def time_fit(name: str, scale: float, solver: str, task: str = "fit") -> None:
    """In a process of its own. The task is "fit", "print" for the summary too, or "warm" for a second fit."""
    import fitters

    lmm = fitters.Lmmcore().module
    formula, frame = workloads.make(name, scale)
    str(lmm.fit(*workloads.crossed_warm_up(100)))
    start = lmm.fit(formula, frame, control=lmm.Control(solver=solver)) if task == "warm" else None

    def run(data: Any) -> Any:
        fit = lmm.fit(formula, data, control=lmm.Control(solver=solver, start=start))
        if task == "print":
            str(fit)
        return fit.solution

    def describe(solution: Any) -> measure.Result:
        return {"solver": solution.diagnostics.solver, "evaluations": solution.diagnostics.evaluations}

    measure.repeat(run, frame.copy, describe)


def ours(
    options: argparse.Namespace, name: str, solver: str, task: str = "fit", scale: float = 1
) -> measure.Result:
    arguments = {"name": name, "scale": scale * options.scale, "solver": solver, "task": task}
    return measure.run_function("crossed:time_fit", arguments, measure.Limits.from_options(options))


def ratio(above: measure.Result, below: measure.Result) -> str:
    is_known = above["status"] == below["status"] == "ok"
    return text.times(above["seconds"] / below["seconds"]) if is_known else ""


def peers(options: argparse.Namespace) -> None:
    print(text.header(["Workload", "Solver", "lmmcore", "Added memory", "gpboost", "Ratio", "Target", "Aim"]))
    with tempfile.TemporaryDirectory() as scratch:
        warm_up = workload_files.write(workloads.crossed_warm_up(100), Path(scratch) / "warm_up")
        for race in RACES:
            folder = workload_files.write(
                workloads.make(race.workload, options.scale), Path(scratch) / race.workload
            )
            peer = measure.run_function(
                "fitters:time_stored_fits",
                {"tool": "gpboost", "folder": folder, "warm_up_folders": [warm_up]},
                measure.Limits.from_options(options),
                python=options.peer_python,
            )
            own = ours(options, race.workload, race.solver)
            cells = [race.workload, own.get("solver", race.solver), text.outcome(own)]
            cells += [
                text.megabytes(own.get("added_bytes")),
                text.outcome(peer),
                ratio(peer, own),
            ]
            print(text.row([*cells, text.times(race.target), text.times(race.aim)]), flush=True)


def after(options: argparse.Namespace) -> None:
    print(text.header(["Workload", "Solver", "Fit", "With `print` / fit", "Warm start / fit"]))
    for name, solver in (("InstEval", "direct"), ("ratings_1m", "direct"), ("ratings_1m", "iterative")):
        fit, printed, warm = (ours(options, name, solver, task) for task in ("fit", "print", "warm"))
        print(text.row([name, solver, text.outcome(fit), ratio(printed, fit), ratio(warm, fit)]), flush=True)


def growth(options: argparse.Namespace) -> None:
    print(text.header(["Ratings", "Solver", "Time", "Added memory", "Time / that of the first"]))
    first = None
    for millions in (10, 32):
        own = ours(options, "ratings_1m", "auto", scale=millions)
        first = first or own
        cells = [f"{round(millions * 1e6 * options.scale):,}", own.get("solver", ""), text.outcome(own)]
        print(text.row([*cells, text.megabytes(own.get("added_bytes")), ratio(own, first)]), flush=True)


STUDIES = {"peers": peers, "after": after, "growth": growth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=f"any of {', '.join(STUDIES)} (all)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the simulated sizes (1)")
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="has the peers")
    measure.Limits.add_options(parser)
    parser.set_defaults(limit=400)  # gpboost takes minutes
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(sorted(unknown))}")
    for name in options.studies or STUDIES:
        STUDIES[name](options)
        print()
    print(text.machine(measure.describe_machine()))


if __name__ == "__main__":
    main()
