"""Time and memory of a call, measured in a process of its own.

The parent calls `run_function` or `run_command`. The child calls `repeat`, which appends JSON lines to the
file named by BENCH_RECORD. A line with "seconds" is one repeat; other fields go into the result as they are.
The parent only polls that file, so it stays off the cores while the child is timed.
"""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import gc
import importlib
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")
Result = dict[str, Any]

_MOST_REPEATS = 2000
_SETUP_SECONDS = 180
_POLL_SECONDS = 0.1


class AbsentError(Exception):
    """What was to be measured is not installed, or does not run on this processor."""


class RefusedError(Exception):
    """The tool cannot express the model."""


@dataclass(frozen=True)
class Limits:
    """A repeat may take `seconds` and its process `gigabytes`. Repeats go on until `budget` is spent."""

    seconds: float = 40.0
    budget: float = 4.0
    gigabytes: float = 8.0

    @classmethod
    def add_options(cls, parser: argparse.ArgumentParser) -> None:
        for flag, default, unit, about in [
            ("--limit", cls.seconds, "SECONDS", "stop a fit that takes longer"),
            ("--budget", cls.budget, "SECONDS", "repeat a fit until this much time is spent"),
            ("--memory-limit", cls.gigabytes, "GB", "stop a process that holds more"),
        ]:
            parser.add_argument(
                flag, type=float, default=default, metavar=unit, help=f"{about} (%(default)g)"
            )

    @classmethod
    def from_options(cls, options: argparse.Namespace) -> Limits:
        return cls(options.limit, options.budget, options.memory_limit)


def run_function(
    function: str,
    arguments: Mapping[str, Any],
    limits: Limits,
    *,
    python: str = sys.executable,
    environment: Mapping[str, str] | None = None,
) -> Result:
    """Call "module:name" of this folder in a new interpreter. The function must call `repeat`."""
    return run_command([python, __file__, function, json.dumps(arguments)], limits, environment)


def run_command(
    command: Sequence[str], limits: Limits, environment: Mapping[str, str] | None = None
) -> Result:
    """The child's fields and a "status"; if that is "ok", also "seconds" (the median) and "repeats"."""
    with tempfile.TemporaryDirectory() as folder:
        record, log = Path(folder, "record"), Path(folder, "log")
        record.touch()
        variables = {
            **os.environ,
            **(environment or {}),
            "BENCH_RECORD": str(record),
            "BENCH_BUDGET": str(limits.budget),
            "BENCH_MOST_REPEATS": str(_MOST_REPEATS),
        }
        with log.open("w") as output:
            try:
                child = subprocess.Popen(
                    command, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
                )
            except FileNotFoundError:
                return {"status": "absent", "reason": f"{command[0]} was not found", "repeats": 0}
            try:
                stopped = _watch(child, record, limits)
            finally:
                child.kill()
                child.wait()
        if not stopped and child.returncode:
            last_lines = log.read_text(errors="replace").strip().splitlines()[-1:]
            stopped = {"status": "failed", "reason": ": ".join([f"exit {child.returncode}", *last_lines])}
        return _summarise(record.read_text(), stopped)


def _watch(child: subprocess.Popen[bytes], record: Path, limits: Limits) -> Result:
    """Wait for the child. If it passes a limit first, say which. Each new line restarts the clock."""
    size, deadline = 0, time.monotonic() + _SETUP_SECONDS
    while child.poll() is None:
        time.sleep(_POLL_SECONDS)
        if record.stat().st_size > size:
            size, deadline = record.stat().st_size, time.monotonic() + limits.seconds
        if time.monotonic() > deadline:
            if size:
                return {
                    "status": "timed out",
                    "reason": f"over {limits.seconds:g} s",
                    "limit": limits.seconds,
                }
            return {"status": "failed", "reason": f"setting up took over {_SETUP_SECONDS} s"}
        if (_memory("VmRSS", child.pid) or 0) > limits.gigabytes * 1e9:
            return {"status": "out of memory", "reason": f"over {limits.gigabytes:g} GB"}
    return {}


def _summarise(record: str, stopped: Result) -> Result:
    result: Result = {"status": "ok"}
    times = []
    # What follows the last newline is empty, or a line that was cut short.
    for line in record.split("\n")[:-1]:
        fields = json.loads(line)
        if "seconds" in fields:
            times.append(fields.pop("seconds"))
        result.update(fields)
    result.update(stopped, repeats=len(times))
    if result["status"] == "ok":
        result.update(
            seconds=statistics.median(times), first=times[0], fastest=min(times), slowest=max(times)
        )
    return result


def repeat(
    call: Callable[[Input], Output],
    prepare: Callable[[], Input],
    describe: Callable[[Output], Result] = lambda _: {},
    **fields: Any,
) -> None:
    """Time `call(prepare())`, without `prepare`. The first repeat gives the memory and the description."""
    argument = prepare()
    modules = set(sys.modules)
    baseline = _reset_peak_memory()
    _record(**fields)
    spent, output = _timed(call, argument)
    added = None if baseline is None else max((peak_memory() or 0) - baseline, 0)
    late_imports = sorted(set(sys.modules) - modules)
    _record(seconds=spent, added_bytes=added, late_imports=late_imports, **describe(output))
    del argument, output
    for _ in range(_MOST_REPEATS - 1):
        if spent >= float(os.environ["BENCH_BUDGET"]):
            break
        seconds = _timed(call, prepare())[0]
        _record(seconds=seconds)
        spent += seconds


def median_seconds(call: Callable[[], Output], repeats: int) -> tuple[float, Output]:
    """In this process: the median time of some calls, and the last one's result."""
    runs = [_timed(lambda _: call(), None) for _ in range(repeats)]
    return statistics.median(seconds for seconds, _ in runs), runs[-1][1]


def peak_memory() -> int | None:
    """The largest resident size that this process has had, in bytes. It needs Linux."""
    return _memory("VmHWM")


def _timed(call: Callable[[Input], Output], argument: Input) -> tuple[float, Output]:
    start = time.perf_counter()
    output = call(argument)
    return time.perf_counter() - start, output


def _record(**fields: Any) -> None:
    with open(os.environ["BENCH_RECORD"], "a") as file:
        file.write(json.dumps(fields) + "\n")


def _memory(field: str, process: int | str = "self") -> int | None:
    """A size in bytes from Linux's process status; None elsewhere."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{process}/status").read_text().splitlines():
            if line.startswith(f"{field}:"):
                return int(line.split()[1]) * 1024
    return None


def _reset_peak_memory() -> int | None:
    """The resident size. Freed pages go back to the system first, or a fit could reuse them unseen."""
    gc.collect()
    if sys.platform != "linux":
        return None
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return _memory("VmRSS")


def describe_machine() -> Result:
    """The hardware, and the variables that change what runs on it."""
    processor = platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    prefixes = ("OMP_", "OPENBLAS_", "MKL_", "RAYON_", "LMMCORE_")
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "system": platform.system(),
        "python": platform.python_version(),
        "variables": {name: value for name, value in os.environ.items() if name.startswith(prefixes)},
    }


def _serve(function: str, arguments: str) -> None:
    module, name = function.split(":")
    try:
        getattr(importlib.import_module(module), name)(**json.loads(arguments))
    except AbsentError as error:
        _record(status="absent", reason=str(error))
    except RefusedError as error:
        _record(status="refused", reason=str(error))
    except Exception as error:
        _record(status="failed", reason=f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    # The measured function imports this file by name, and must see the same exception classes.
    sys.modules["measure"] = sys.modules[__name__]
    _serve(*sys.argv[1:])
