"""`python -m lmmcore`: fit an example, to show that the installation works."""

from __future__ import annotations

import argparse

from . import __version__, core, datasets, fit


def main() -> None:
    """Print the summary of the sleep study, the version and the kernel in use."""
    argparse.ArgumentParser(prog="python -m lmmcore", description=main.__doc__).parse_args()
    print(fit("Reaction ~ Days + (Days | Subject)", datasets.load("sleepstudy")))
    print(f"\nlmmcore {__version__}, kernel {core.kernel()}")


if __name__ == "__main__":
    main()
