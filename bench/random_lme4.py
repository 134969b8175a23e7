"""lme4's answers to random cases, from one R process. They are kept in a file, so R is needed once."""

from __future__ import annotations

import csv
import subprocess
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from random_cases import Case
from random_judge import Judge

HERE = Path(__file__).resolve().parent
CACHE = HERE / "results" / "random_designs_lme4.tsv"


class Answer(NamedTuple):
    """The judge values lme4's estimates, so that lme4's rounding errors count for neither side."""

    best: float  # the least criterion of all runs
    error: float  # lme4's own value there, less that
    excess: float  # how far the default run ends above the best
    ending: str  # of the default run: "silent", "warned", or "cut" by an error or the limit on evaluations


def _key(case: Case) -> str:
    """A checksum and not the seed, as NumPy does not promise the same random numbers for ever."""
    text = case.method + case.formula + case.table.to_csv(float_format="%.6g", lineterminator="\n")
    return f"case{zlib.crc32(text.encode()):08x}"


def _answer(case: Case, runs: Iterable[list[str]]) -> Answer:
    judge, values, default, ending = Judge(case), [], np.nan, "cut"
    for _, name, own_ending, reported, *groupings in runs:
        roots = {words[0]: np.array(words[1:], float).reshape(4, 4).T for words in map(str.split, groupings)}
        values.append((judge.criterion(roots), float(reported)))
        if name == "default":
            default, ending = values[-1][0], own_ending
    best, own_value = min(values)
    return Answer(best, own_value - best, default - best, ending)


def _run_r(cases: dict[str, Case]) -> Iterator[tuple[str, Answer]]:
    with tempfile.TemporaryDirectory() as folder:
        lines = ["key\tmethod\tformula\n"]
        for key, case in cases.items():
            case.table.to_csv(Path(folder) / f"{key}.csv", index=False)
            lines.append(f"{key}\t{case.method}\t{case.formula}\n")
        (Path(folder) / "cases.tsv").write_text("".join(lines))
        command = ["Rscript", str(HERE / "random_designs.R"), folder]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    for key, runs in groupby(csv.reader(output.splitlines(), delimiter="\t"), lambda run: run[0]):
        yield key, _answer(cases[key], runs)


def _read() -> dict[str, Answer]:
    rows = [line.split("\t") for line in CACHE.read_text().splitlines()[1:]] if CACHE.exists() else []
    return {key: Answer(float(a), float(b), float(c), ending) for key, a, b, c, ending in rows}


def _write(answers: dict[str, Answer]) -> None:
    lines = ["\t".join(["key", *Answer._fields])]
    lines += [f"{key}\t{a:.7f}\t{b:.1g}\t{round(c, 7):.3g}\t{d}" for key, (a, b, c, d) in answers.items()]
    CACHE.parent.mkdir(exist_ok=True)
    CACHE.write_text("\n".join(lines) + "\n")


def answers_to(cases: list[Case]) -> list[Answer]:
    keys, known = [_key(case) for case in cases], _read()
    missing = {key: case for key, case in zip(keys, cases, strict=True) if key not in known}
    if missing:
        _write(known | dict(_run_r(missing)))
        known = _read()
    return [known[key] for key in keys]
