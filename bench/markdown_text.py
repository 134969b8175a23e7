"""Numbers and tables as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from measure import Result


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    return f"{_three_digits(seconds * 1e3)} ms" if seconds < 1 else f"{_three_digits(seconds)} s"


def megabytes(size: int | None) -> str:
    if size is None:
        return "not measured"
    return "< 1 MB" if size < 1e6 else f"{_three_digits(size / 1e6)} MB"


def times(ratio: float) -> str:
    return f"{_three_digits(ratio)}x"


def outcome(result: Result) -> str:
    """The median time, or why there is none."""
    if result["status"] == "ok":
        return duration(result["seconds"])
    reason = " ".join(result["reason"].split())
    return f"{result['status']} ({reason if len(reason) <= 100 else reason[:99] + '…'})"


def machine(about: Result) -> str:
    variables = [f"{name}={value}" for name, value in about["variables"].items()]
    parts = [about["processor"], f"{about['cores']} cores", about["system"], f"Python {about['python']}"]
    return ", ".join(parts + variables)


def row(cells: Sequence[object]) -> str:
    return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"


def header(names: Sequence[str]) -> str:
    return row(names) + "\n" + row(["---"] * len(names))


def table(names: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join([header(names), *map(row, rows)])
