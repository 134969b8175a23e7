"""The bootstrap and profile intervals of sleepstudy against lme4, and prediction intervals for many rows."""

from __future__ import annotations

import argparse
import shutil
import subprocess
from collections.abc import Callable
from functools import partial

import lmmcore as lmm
import markdown_text as text
import measure
import workloads

REPLICATES = 1000
LME4 = """
suppressMessages(library(lme4))
fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy)
all <- function(refit) c(fixef(refit), getME(refit, "theta"), sigma(refit))
seconds <- function(call) system.time(suppressWarnings(suppressMessages(call)))[["elapsed"]]
invisible(seconds(bootMer(fit, all, nsim = 2)))
cat(seconds(bootMer(fit, all, nsim = %d, seed = 1)), min(replicate(2, seconds(confint(fit)))))
"""


def lme4_seconds(replicates: int) -> list[float | None]:
    """Of `bootMer`, scaled to the full number of replicates, and of `confint`. None without lme4."""
    if not shutil.which("Rscript"):
        return [None, None]
    run = subprocess.run(["Rscript", "-"], input=LME4 % replicates, capture_output=True, text=True)
    if run.returncode:
        return [None, None]
    bootstrap, profile = map(float, run.stdout.split())
    return [bootstrap * REPLICATES / replicates, profile]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-replicates", type=int, default=REPLICATES, help="run bootMer on this many")
    parser.add_argument("--scale", type=float, default=1.0, help="of the million rows")
    options = parser.parse_args()
    small = lmm.fit(*workloads.make("sleepstudy"))
    formula, data = workloads.make("long_1m", options.scale)
    large = lmm.fit(formula, data)
    boot_mer, profile = lme4_seconds(options.peer_replicates)

    def bootstrap(kind: str, threads: int | None = None) -> object:
        return small.bootstrap(REPLICATES, kind=kind, seed=1, control=lmm.Control(threads=threads)).table()

    predict, rows = partial(large.predict, data, interval="prediction"), f"{len(data):,} rows"
    cases: list[tuple[str, Callable[[], object], int, float | None]] = [
        ("sleepstudy, 1,000 parametric replicates", partial(bootstrap, "parametric"), 9, boot_mer),
        ("the same on one thread", partial(bootstrap, "parametric", 1), 9, boot_mer),
        ("sleepstudy, 1,000 residual replicates", partial(bootstrap, "residual"), 9, None),
        ("sleepstudy, 1,000 cluster replicates", partial(bootstrap, "cluster"), 9, None),
        ("sleepstudy, profile intervals", partial(small.confint, method="profile"), 9, profile),
        (f"{rows}, prediction intervals", predict, 3, None),
        ('the same with `df="normal"`', partial(predict, df="normal"), 3, None),
        (f"{rows}, influence", large.influence, 3, None),
    ]
    print(text.machine(measure.describe_machine()), end="\n\n")
    print(text.header(["Task", "lmmcore", "lme4", "Speed-up"]))
    for name, call, repeats, peer in cases:
        call()  # loads the modules
        ours = measure.median_seconds(call, repeats)[0]
        against = ["", ""] if peer is None else [text.duration(peer), text.times(peer / ours)]
        print(text.row([name, text.duration(ours), *against]), flush=True)
    if boot_mer is None:
        print("\nR with lme4 did not run.")
    elif options.peer_replicates != REPLICATES:
        print(
            f"\nbootMer ran {options.peer_replicates} replicates, and its time is scaled to {REPLICATES:,}."
        )


if __name__ == "__main__":
    main()
