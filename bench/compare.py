"""Run lmmcore and its peers side by side, and print the results as Markdown."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import compare_tables
import markdown_text
import measure
import workload_files
import workloads
from fitters import FITTERS

HERE = Path(__file__).resolve().parent
TOOLS = [*FITTERS, "lme4"]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", metavar="workload", help=f"any of {', '.join(compare_tables.GOALS)} (all)")
    add("--tools", nargs="+", choices=TOOLS, default=TOOLS)
    measure.Limits.add_options(parser)
    add(
        "--give-up",
        type=float,
        metavar="RATIO",
        help="stop a peer this many times slower than an earlier one",
    )
    add("--scale", type=float, default=1.0, help="multiplies the size of the simulated workloads (1)")
    add("--peer-python", default=sys.executable, metavar="PATH", help="the interpreter that has the peers")
    add("--parse-each-time", action="store_true", help="empty lmmcore's cache of parsed formulas each time")
    add("--output", type=Path, metavar="JSON", help="where to write the results (under bench/results)")
    add("--load", type=Path, metavar="JSON", help="report an earlier run and measure nothing")
    add("--chart", type=Path, metavar="PATH", help="draw the times as SVG or PNG")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(workloads.NAMES):
        parser.error(f"no workload {', '.join(sorted(unknown))}; choose from {', '.join(workloads.NAMES)}")
    return options


def measure_tool(
    tool: str, folder: str, warm_ups: list[str], options: argparse.Namespace, earlier: measure.Result
) -> measure.Result:
    limits = measure.Limits.from_options(options)
    times = [
        cell["seconds"] for name, cell in earlier.items() if name != "lmmcore" and cell["status"] == "ok"
    ]
    if options.give_up and times:
        seconds = min(limits.seconds, math.ceil(max(options.give_up * min(times), 5)))
        limits = dataclasses.replace(limits, seconds=seconds)
    if tool == "lme4":
        return measure.run_command(["Rscript", str(HERE / "fit_lme4.R"), folder, *warm_ups], limits)
    arguments = {"tool": tool, "folder": folder, "warm_up_folders": warm_ups}
    if tool == "lmmcore":
        arguments["parse_each_time"] = options.parse_each_time
    python = sys.executable if tool == "lmmcore" else options.peer_python
    return measure.run_function("fitters:time_stored_fits", arguments, limits, python=python)


def run(options: argparse.Namespace, scratch: Path) -> measure.Result:
    """Measure every cell, and save the results after each."""
    started = datetime.now()
    output = options.output or HERE / "results" / f"compare-{started:%Y%m%d-%H%M%S}.json"
    output.parent.mkdir(parents=True, exist_ok=True)
    print(f"Writing {output}", file=sys.stderr)
    results = {
        "started": started.isoformat(timespec="seconds"),
        "machine": measure.describe_machine(),
        "limits": dataclasses.asdict(measure.Limits.from_options(options)),
        "scale": options.scale,
        "parse_each_time": options.parse_each_time,
        "workloads": {},
    }

    def save() -> None:
        output.write_text(json.dumps(results, indent=1) + "\n")

    warm_ups = [
        workload_files.write(small, scratch / f"warm_up_{i}") for i, small in enumerate(workloads.warm_ups())
    ]
    for name in dict.fromkeys(options.workloads or compare_tables.GOALS):
        entry = results["workloads"][name] = {"tools": {}}
        try:
            formula, frame = workloads.make(name, options.scale)
        except workloads.MissingDataError as error:
            entry["absent"] = str(error)
            save()
            continue
        entry.update(formula=formula, rows=len(frame))
        folder = workload_files.write((formula, frame), scratch / name)
        for tool in options.tools:
            cell = entry["tools"][tool] = measure_tool(tool, folder, warm_ups, options, entry["tools"])
            save()
            print(f"{name}, {tool}: {markdown_text.outcome(cell)}", file=sys.stderr)
    return results


def main() -> None:
    options = parse_options()
    if options.load:
        results = json.loads(options.load.read_text())
    else:
        with tempfile.TemporaryDirectory() as scratch:
            results = run(options, Path(scratch))
    print(compare_tables.report(results))
    if options.chart:
        import compare_chart

        compare_chart.draw(results, options.chart)


if __name__ == "__main__":
    main()
