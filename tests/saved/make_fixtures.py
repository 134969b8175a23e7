"""Writes the fixtures of the current format, with the answers of the live fits. It never replaces a file.

Run it when the format gets a new number, or a model can hold something that no fixture has.
"""

import json
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from saved_cases import CASES, as_plain, ask, asked_of, fit_case, questions, study, typed_labels

import lmmcore as lmm
from lmmcore._saved.archive import FORMAT

FOLDER = Path(__file__).parent / f"format_{FORMAT}"
# What these hold, the others hold too.
REPEATS = ("years", "no_fixed", "least_squares", "mmrm")
# Its wording may change.
NOT_KEPT = ("summary",)
WITH_LEVELS = ("ranef", "predict", "interval of means", "interval normal", "interval of groups", "blup")


def write(name, fit, table, ranef=True):
    if (path := FOLDER / f"{name}.lmm").exists():
        return
    fit.save(path, ranef=ranef)
    left_out = NOT_KEPT if ranef else NOT_KEPT + WITH_LEVELS
    answers = {
        key: ask(own, fit)
        for key, own in questions(table).items()
        if key.startswith(asked_of(name)) and not key.startswith(left_out)
    }
    kept = {key: as_plain(own) for key, own in answers.items() if not isinstance(own, lmm.LmmError)}
    path.with_suffix(".json").write_text(json.dumps(kept, separators=(",", ":")) + "\n")


def main():
    FOLDER.mkdir(exist_ok=True)
    if not (FOLDER / "study.csv").exists():
        study().to_csv(FOLDER / "study.csv")
    d = pd.read_csv(FOLDER / "study.csv", index_col=0)
    for name in CASES:
        if name not in REPEATS:
            write(name, fit_case(name, d), d)
    write("without_ranef", lmm.fit("y ~ arm * t + (t | id)", d), d, ranef=False)
    write("dask", lmm.fit("y ~ arm * t + (t | id)", dd.from_pandas(d, npartitions=2)), d)
    formula, table = typed_labels(d)
    write("labels", lmm.fit(formula, table), table)


if __name__ == "__main__":
    main()
