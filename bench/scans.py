"""Association scans beside JAMMA and beside a fit for each marker; fit_many with and without weights."""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import markdown_text as text
import measure
import workloads

WHOLE_FITS = 20
LIMITS = measure.Limits(seconds=300, budget=6)
# Run in the folder of `write_genomes`, as the peer is.
EXACT_SCAN = """
import numpy as np, pandas as pd, lmmcore as lmm
known = {"person": pd.DataFrame(np.load("K.npy"))}
fit = lmm.fit("y ~ age + (1 | person)", pd.read_csv("people.csv"), known=known)
fit.scan(np.load("G.npy", mmap_mode="r"), on="person", refit=True).to_csv("lmmcore.csv")
"""
JAMMA = "-m jamma -lmm 1 -bfile study -k K.npy -c covariates.txt -maf 0 -o jamma -outdir . --no-telemetry"


def write_genomes(folder: Path, people: int, markers: int) -> None:
    """The same study as NumPy's files and as PLINK's."""
    frame, K, G = workloads.genomes(people, markers)
    np.save(folder / "K.npy", K)
    np.save(folder / "G.npy", G)
    frame.to_csv(folder / "people.csv", index=False)
    np.savetxt(folder / "covariates.txt", np.c_[np.ones(people), frame.age])
    (folder / "study.fam").write_text(
        "".join(f"{i} {i} 0 0 0 {y!r}\n" for i, y in enumerate(frame.y.tolist()))
    )
    (folder / "study.bim").write_text("".join(f"1\tm{j}\t0\t{j + 1}\tA\tC\n" for j in range(markers)))
    # Two bits a person, the first in the lowest: 11, 10 and 00 for none, one and two of the first allele.
    pairs = np.pad(np.array([3, 2, 0], np.uint8)[G.T], ((0, 0), (0, -people % 4))).reshape(markers, -1, 4)
    packed = np.bitwise_or.reduce(pairs << np.array([0, 2, 4, 6], np.uint8), axis=2)
    (folder / "study.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())


def process_seconds(command: list[str], folder: Path, repeats: int) -> float:
    """The median time of a whole process, or NaN if it fails."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1800, check=False)
        if done.returncode:
            print(f"{command[0]} failed: {done.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
            return np.nan
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def exact_scan(options: argparse.Namespace) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_genomes(folder, options.people, options.markers)
        ours = process_seconds([sys.executable, "-c", EXACT_SCAN], folder, options.repeats)
        theirs = process_seconds([options.peer_python, *JAMMA.split()], folder, options.repeats)
        note = ""
        if np.isfinite(ours + theirs):
            found, peer = (
                pd.read_csv(folder / "lmmcore.csv"),
                pd.read_csv(folder / "jamma.assoc.txt", sep="\t"),
            )
            apart = np.max(np.abs(found.estimate - peer.beta).to_numpy() / found.se.to_numpy())
            ratio = np.max(np.abs(found.se / peer.se - 1).to_numpy())
            note = f"; estimates within {apart:.0e} standard errors, and those within a share of {ratio:.0e}"
    work = f"The null fit and an exact scan of {options.markers:,} markers in {options.people:,} relatives"
    return cells(work, ours, f"JAMMA, `-lmm 1`{note}", theirs)


def longitudinal(markers: int) -> tuple[str, pd.DataFrame, np.ndarray]:
    formula, frame = workloads.make("long_1m", scale=0.05)
    shape = frame.subject.nunique(), markers
    return formula, frame, np.random.default_rng(1).integers(0, 3, shape, dtype=np.int8)


def held(markers: int) -> None:
    import lmmcore as lmm

    formula, frame, G = longitudinal(markers)

    def run(matrix: np.ndarray) -> pd.DataFrame:
        return lmm.fit(formula, frame).scan(matrix, on="subject", interact="time")

    run(G[:, :2])
    measure.repeat(run, lambda: G)


def whole_fits() -> None:
    import lmmcore as lmm

    formula, frame, G = longitudinal(WHOLE_FITS)

    def run(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
        return [lmm.fit(f"{formula} + g * time", table).coef_table() for table in tables]

    tables = [frame.assign(g=g) for g in G[frame.subject].T.astype(float)]
    run(tables[:1])
    measure.repeat(run, lambda: tables)


def expression(genes: int, weighted: bool) -> None:
    import lmmcore as lmm

    formula, frame, Y, W = workloads.expression(genes)

    def run(columns: slice) -> np.ndarray:
        return (
            lmm.Model(formula, frame).fit_many(Y[:, columns], weights=W[:, columns] if weighted else None).p
        )

    run(slice(2))
    measure.repeat(run, lambda: slice(None))


def measured(name: str, **arguments: int) -> measure.Result:
    result = measure.run_function(f"scans:{name}", arguments, LIMITS)
    if result["status"] != "ok":
        sys.exit(f"{name}: {result['status']} ({result.get('reason')})")
    return result


def cells(work: str, ours: float, beside: str, theirs: float) -> list[str]:
    if np.isnan(ours + theirs):
        return [work, f"{ours:.3g} s", beside, f"{theirs:.3g} s", ""]
    return [work, text.duration(ours), beside, text.duration(theirs), f"{theirs / ours:.2f}"]


def held_scan(options: argparse.Namespace) -> list[str]:
    ours, each = measured("held", markers=options.markers), measured("whole_fits")["seconds"] / WHOLE_FITS
    work = f"The null fit and {options.markers:,} markers by time, covariances held"
    beside = f"A fit and its table for each marker, from {WHOLE_FITS} of them"
    return cells(work, ours["seconds"], beside, each * options.markers)


def weights(options: argparse.Namespace) -> list[str]:
    ours, plain = (
        measured("expression", genes=options.genes, weighted=each)["seconds"] for each in (True, False)
    )
    return cells(f"`fit_many` of {options.genes:,} genes with their weights", ours, "The same without", plain)


def memory(options: argparse.Namespace) -> None:
    for name, size, noun, more in [
        ("held", options.markers, "markers", {}),
        ("expression", options.genes, "genes", {"weighted": True}),
    ]:
        added = {each: measured(name, **{noun: each}, **more)["added_bytes"] for each in (size, 4 * size)}
        parts = [f"{text.megabytes(own)} for {each:,} {noun}" for each, own in added.items()]
        print(f"Added memory: {', '.join(parts)}.")


def main() -> None:
    rows = {"exact": exact_scan, "held": held_scan, "weights": weights}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(rows)} and memory; by default all")
    parser.add_argument("--people", type=int, default=3_000)
    parser.add_argument("--markers", type=int, default=20_000)
    parser.add_argument("--genes", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=1, help="of the exact scans")
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has JAMMA")
    options = parser.parse_args()
    parts = options.parts or [*rows, "memory"]
    if unknown := set(parts) - {*rows, "memory"}:
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")

    print(text.header(["Work", "lmmcore", "Beside", "Its time", "Its time / lmmcore's"]))
    for name, row in rows.items():
        if name in parts:
            print(text.row(row(options)), flush=True)
    if "memory" in parts:
        print()
        memory(options)


if __name__ == "__main__":
    main()
