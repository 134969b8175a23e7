"""The results of compare.py as Markdown, beside the speed goals."""

from __future__ import annotations

import markdown_text as text
from measure import Result

# How many times faster than the fastest peer: (target, aim).
GOALS = {
    "sleepstudy": (1, 2),
    "long_1m": (15, 25),
    "nested_500k": (30, 100),
    "three_crossed": (4, 10),
    "maximal": (50, 200),
    "InstEval": (7, 12),
    "ratings_1m": (2.5, 4),
}


def _fastest_peer(tools: Result, limit: float) -> tuple[str, float | None, str]:
    """Its description, its time, and "> " if that time is only a lower bound."""
    peers = {tool: cell for tool, cell in tools.items() if tool != "lmmcore"}
    finished = {tool: cell["seconds"] for tool, cell in peers.items() if cell["status"] == "ok"}
    if finished:
        tool = min(finished, key=finished.__getitem__)
        method = peers[tool]["method"]
        note = "" if method == "REML" else f" ({method})"
        return f"{tool}, {text.duration(finished[tool])}{note}", finished[tool], ""
    if any(cell["status"] == "timed out" for cell in peers.values()):
        return f"none within {limit:g} s", limit, "> "
    return "none", None, ""


def _summary_row(name: str, entry: Result, limit: float) -> list[str]:
    goals = [text.times(goal) for goal in GOALS[name]]
    if "absent" in entry:
        return [name, "", f"data absent ({entry['absent']})", "", "", *goals]
    ours = entry["tools"].get("lmmcore")
    peer, seconds, bound = _fastest_peer(entry["tools"], limit)
    ratio = bound + text.times(seconds / ours["seconds"]) if seconds and ours and "seconds" in ours else ""
    return [name, f"{entry['rows']:,}", text.outcome(ours) if ours else "not run", peer, ratio, *goals]


def _detail_row(name: str, tool: str, tools: Result) -> list[object]:
    cell, ours = tools[tool], tools.get("lmmcore", {})
    if cell["status"] != "ok":
        return [name, tool, text.outcome(cell), "", "", "", ""]
    comparable = tool != "lmmcore" and cell["method"] == ours.get("method")
    excess = f"{cell['criterion'] - ours['criterion']:+.2g}" if comparable else ""
    method = cell["method"] + (", not converged" if cell.get("converged") is False else "")
    memory, criterion = text.megabytes(cell["added_bytes"]), f"{cell['criterion']:.3f} ({method})"
    return [name, tool, text.outcome(cell), cell["repeats"], memory, criterion, excess]


def _conditions(results: Result) -> str:
    cells = [item for entry in results["workloads"].values() for item in entry["tools"].items()]
    versions = {tool: f"{tool} {cell['version']}" for tool, cell in cells if "version" in cell}
    sentences = [text.machine(results["machine"]), ", ".join(versions.values())]
    if results["scale"] != 1:
        sentences.append(f"Simulated workloads at scale {results['scale']:g}; the goals are for scale 1")
    if results["parse_each_time"]:
        sentences.append("lmmcore parsed the formula at every repeat")
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def report(results: Result) -> str:
    entries = results["workloads"].items()
    summary = text.table(
        ["Workload", "Rows", "lmmcore", "Fastest peer", "Peer / lmmcore", "Target", "Aim"],
        [_summary_row(name, entry, results["limits"]["seconds"]) for name, entry in entries],
    )
    details = text.table(
        ["Workload", "Tool", "Median time", "Repeats", "Added memory", "Criterion", "Above lmmcore's"],
        [_detail_row(name, tool, entry["tools"]) for name, entry in entries for tool in entry["tools"]],
    )
    return "\n\n".join([summary, details, _conditions(results)])
