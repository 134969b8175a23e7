"""The results of compare.py as a dot chart: a panel for each workload, on one logarithmic time axis."""

from __future__ import annotations

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

import markdown_text as text
from measure import Result

_OURS, _PEER, _FAINT = "#c2410c", "#334155", "#7c8798"


def _draw_cell(axes: Axes, row: int, tool: str, cell: Result) -> None:
    style = {"fontsize": 8, "va": "center", "xytext": (7, 0), "textcoords": "offset points"}
    if cell["status"] == "ok":
        colour = _OURS if tool == "lmmcore" else _PEER
        notes = [text.duration(cell["seconds"])]
        notes += [] if cell["method"] == "REML" else [cell["method"]]
        notes += ["not converged"] if cell.get("converged") is False else []
        axes.plot(cell["seconds"], row, "o", color=colour, markersize=5)
        axes.annotate(", ".join(notes), (cell["seconds"], row), color=colour, **style)
    elif cell["status"] == "timed out":
        limit = cell["limit"]  # it differs by cell with --give-up
        axes.plot(limit, row, ">", color=_FAINT, markerfacecolor="white", markersize=5)
        axes.annotate(cell["reason"], (limit, row), color=_FAINT, **style)
    else:
        label = "cannot fit this model" if cell["status"] == "refused" else cell["status"]
        axes.annotate(label, (0, row), xycoords=("axes fraction", "data"), color=_FAINT, **style)


def draw(results: Result, path: Path) -> None:
    entries = {name: entry for name, entry in results["workloads"].items() if entry["tools"]}
    if not entries:
        raise SystemExit("There is nothing to draw.")
    limit = results["limits"]["seconds"]
    heights = [len(entry["tools"]) for entry in entries.values()]
    figure = Figure(figsize=(8, 0.6 + 0.15 * sum(heights) + 0.3 * len(heights)), layout="constrained")
    panels = figure.subplots(len(entries), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (name, entry) in zip(panels, entries.items(), strict=True):
        for row, (tool, cell) in enumerate(entry["tools"].items()):
            _draw_cell(axes, row, tool, cell)
        axes.set_title(f"{name} ({entry['rows']:,} rows)", loc="left", fontsize=9, weight="bold", pad=3)
        axes.set_yticks(range(len(entry["tools"])), list(entry["tools"]))
        axes.set_ylim(len(entry["tools"]) - 0.4, -0.6)
        axes.set_facecolor("#f6f7f9")
        axes.grid(axis="x", color="#e2e5ea")
        axes.tick_params(length=0, labelsize=8)
        axes.spines[:].set_visible(False)
    fastest = min(
        cell.get("seconds", limit) for entry in entries.values() for cell in entry["tools"].values()
    )
    bottom = panels[-1]
    bottom.set(xscale="log", xlim=(fastest / 2, limit * 12))
    bottom.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: text.duration(seconds)))
    bottom.xaxis.set_minor_locator(NullLocator())
    bottom.set_xlabel("Median time to coefficients and standard errors (log scale)", fontsize=9)
    figure.savefig(path, dpi=150)
