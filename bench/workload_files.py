"""A workload as a folder of raw columns, so that Python and R read the very same numbers, quickly."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from workloads import Workload


def write(workload: Workload, folder: Path) -> str:
    """Each column goes to NAME.int64 or NAME.float64. Returns the folder."""
    formula, frame = workload
    folder.mkdir()
    (folder / "formula").write_text(formula + "\n")
    for name, column in frame.items():
        column.to_numpy().tofile(folder / f"{name}.{column.dtype}")
    return str(folder)


def read(folder: str) -> Workload:
    columns = {path.stem: np.fromfile(path, path.suffix[1:]) for path in sorted(Path(folder).glob("*.*64"))}
    return Path(folder, "formula").read_text().strip(), pd.DataFrame(columns)
