"""Check that a wheel holds the tracked package, its extension and the licence notices, and nothing else."""

import re
import subprocess
import sys
import zipfile

ALSO = [
    r"lmmcore/core/_native\.[\w-]+\.so",
    r"lmmcore/licenses/pybind11\.txt",
    *(
        rf"lmmcore-[^/]+\.dist-info/{re.escape(name)}"
        for name in (
            "METADATA",
            "RECORD",
            "WHEEL",
            "licenses/LICENSE",
            "licenses/NOTICE",
            "licenses/licenses/MPL-2.0.txt",
        )
    ),
]


def main(wheel: str, checkout: str) -> None:
    listed = subprocess.check_output(["git", "ls-files"], cwd=f"{checkout}/python", text=True)
    tracked = {*listed.splitlines(), "lmmcore/py.typed", "lmmcore/core/_native.pyi"}
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if not name.endswith("/")}
    missing = sorted(tracked - held)
    missing += [pattern for pattern in ALSO if not any(re.fullmatch(pattern, name) for name in held)]
    litter = sorted(name for name in held - tracked if not re.fullmatch("|".join(ALSO), name))
    if missing or litter:
        sys.exit(f"{wheel} lacks {missing} and should not hold {litter}.")
    print(f"{wheel}: {len(held)} files, as expected.")


if __name__ == "__main__":
    main(*sys.argv[1:])
