"""An animal model beside one sparse factorisation, and a genomic fit beside one eigendecomposition.

`animals` times the fit from the table to standard errors, with the pedigree's set-up. Its yardstick is a
numeric refactorisation of the same equations by supernodal CHOLMOD, and needs R with Matrix. `million` does
the same for five times the animals. `genomes` times the fit with its summary, beside NumPy's `eigh`.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import lmmcore as lmm
import markdown_text as text
import measure
import workloads


def _pedigree(frame: pd.DataFrame) -> lmm.Pedigree:
    return lmm.pedigree(frame, person="animal", mother="dam", father="sire")


def _animal_model(formula: str, frame: pd.DataFrame) -> lmm.Fit:
    fit = lmm.fit(formula, frame, known={"animal": _pedigree(frame)})
    assert fit.converged and fit.se.notna().all()
    return fit


def fit_animals(scale: float) -> None:
    _animal_model(*workloads.make("animals_200k", 0.01))
    formula, frame = workloads.make("animals_200k", scale)
    measure.repeat(
        lambda data: _animal_model(formula, data), frame.copy, lambda _: {"peak": measure.peak_memory()}
    )


def set_up_pedigree(scale: float) -> None:
    _pedigree(workloads.make("animals_200k", 0.01)[1])
    measure.repeat(_pedigree, workloads.make("animals_200k", scale)[1].copy)


def fit_genomes() -> None:
    def summary(data: pd.DataFrame, K: np.ndarray) -> str:
        return lmm.fit("y ~ age + (1 | person)", data, known={"person": (K, data.person)}).summary()

    summary(*workloads.genomes(300, 1000)[:2])
    frame, K, _ = workloads.genomes()
    measure.repeat(lambda data: summary(data, K), frame.copy)


def decompose_genomes() -> None:
    K = workloads.genomes()[1]
    measure.repeat(np.linalg.eigh, lambda: K)


def _equations(frame: pd.DataFrame) -> sparse.coo_matrix:
    """The upper triangle of Henderson's matrix, at the true variances."""
    pedigree, used = _pedigree(frame), frame.dropna(subset="y")
    animals, years = pedigree.labels.get_indexer(used.animal), pd.factorize(used.herd_year)[0]
    sizes = len(pedigree.labels), years.max() + 1
    Z = [
        sparse.identity(size, format="csr")[codes]
        for size, codes in zip(sizes, (animals, years), strict=True)
    ]
    W = sparse.hstack([*Z, np.c_[np.ones(len(used)), used.male]], format="csc")
    prior = [pedigree.precision * 1.5**2, sparse.identity(sizes[1]) * (1.5 / 0.8) ** 2, np.zeros((2, 2))]
    return sparse.triu(W.T @ W + sparse.block_diag(prior), format="coo")


def _cholmod(scale: float, limits: measure.Limits, rscript: str) -> measure.Result:
    upper = _equations(workloads.make("animals_200k", scale)[1])
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, "equations"), "wb") as file:
            np.concatenate([[upper.nnz], upper.row, upper.col]).astype(np.int32).tofile(file)
            upper.data.tofile(file)
        script = Path(__file__).with_name("refactorise.R")
        return {"entries": upper.nnz} | measure.run_command([rscript, str(script), str(path)], limits)


def _ratio(above: measure.Result, below: measure.Result) -> str:
    is_measured = above["status"] == below["status"] == "ok"
    return text.times(above["seconds"] / below["seconds"]) if is_measured else ""


def animals(scale: float, limits: measure.Limits, rscript: str) -> None:
    own = measure.run_function("relatives:fit_animals", {"scale": scale}, limits)
    set_up = measure.run_function("relatives:set_up_pedigree", {"scale": scale}, limits)
    peer = _cholmod(scale, limits, rscript)
    columns = {
        "Animals": f"{round(200_000 * scale):,}",
        "Fit": text.outcome(own),
        "Of that, the pedigree": text.outcome(set_up),
        "Peak memory": text.megabytes(own.get("peak")),
        "One refactorisation": text.outcome(peer),
        "Ratio": _ratio(own, peer),
        "Entries of the equations": f"{peer['entries']:,}",
        "Of CHOLMOD's factor": f"{peer['factor_entries']:,}" if "factor_entries" in peer else "",
    }
    print(text.table(list(columns), [list(columns.values())]))


def genomes(limits: measure.Limits) -> None:
    own, peer = (
        measure.run_function(f"relatives:{name}_genomes", {}, limits) for name in ("fit", "decompose")
    )
    cells = ["3,000", text.outcome(own), text.outcome(peer), _ratio(own, peer)]
    print(text.table(["People", "Fit and summary", "Eigendecomposition", "Ratio"], [cells]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["animals", "million", "genomes"])
    parser.add_argument("--scale", type=float, default=1, help="a multiple of the animals (1)")
    parser.add_argument("--rscript", default="Rscript", help="the command that runs R (Rscript)")
    measure.Limits.add_options(parser)
    parser.set_defaults(limit=900, budget=10)
    options = parser.parse_args()
    limits = measure.Limits.from_options(options)
    if options.section == "genomes":
        genomes(limits)
    else:
        animals(options.scale * (5 if options.section == "million" else 1), limits, options.rscript)


if __name__ == "__main__":
    main()
