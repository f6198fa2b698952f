"""Switches off each part of ``auto`` in turn, and prints the table in docs/benchmarks.md.

    OMP_NUM_THREADS=1 python -m benchmarks.ablation [--petab FOLDER] [--parts NAME ...] 2>/dev/null

It takes about half an hour of one core. Without --petab it leaves out the calibrations.
"""

from __future__ import annotations

import argparse
import contextlib
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.ablation.parts import PARTS
from benchmarks.ablation.suites import SUITES

PACKAGE = "paropt.solvers.auto"


def score(part: str | None, suite: str, seed: int, petab: Path | None) -> float:
    """The mean over the suite's problems, without the part."""
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, replacement in PARTS[part][1].items() if part else ():
            stack.enter_context(mock.patch(f"{PACKAGE}.{name}", replacement))
        scores = SUITES[suite](seed, petab) if suite == "calibrations" else SUITES[suite](seed)
    return float(np.mean(list(scores.values())))


def main() -> None:
    parser = argparse.ArgumentParser(description="Switch off each part of auto in turn.")
    parser.add_argument("--petab", type=Path, help="PEtab problems, a subfolder each")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), metavar="NAME")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    options = parser.parse_args()
    rows = [
        (p, s) for p in options.parts for s in PARTS[p][0] if options.petab or s != "calibrations"
    ]
    print("| Without | Benchmark | Score | Change, and its standard error |\n|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        runs = {
            key: [pool.submit(score, *key, seed, options.petab) for seed in options.seeds]
            for key in dict.fromkeys(key for row in rows for key in ((None, row[1]), row))
        }
        for part, suite in rows:
            whole, without = (
                np.array([run.result() for run in runs[p, suite]]) for p in (None, part)
            )
            changes = without - whole
            error = changes.std(ddof=1) / len(changes) ** 0.5
            cells = f"{whole.mean():.3f} | {changes.mean():+.3f} ± {error:.3f}"
            print(f"| {part} | {suite} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
