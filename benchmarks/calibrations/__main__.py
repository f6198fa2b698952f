"""Compares ``auto`` with its peers on calibrations, for docs/benchmarks.md.

    OMP_NUM_THREADS=1 python -m benchmarks.calibrations [FOLDER] 2>/dev/null

FOLDER holds problems of the PEtab benchmark collection (Benchmarking-Initiative/
Benchmark-Models-PEtab), a subfolder each. The models keep their authors' terms, so they are not
part of this project. Without it, only the held-out models run.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from benchmarks.calibrations.held_out import held_out
from benchmarks.calibrations.peers import PEERS
from benchmarks.calibrations.problems import published, score
from benchmarks.fits.__main__ import auto

SOLVERS = {"auto": auto, **PEERS}


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare auto with its peers on calibrations.")
    parser.add_argument("folder", type=Path, nargs="?", help="PEtab problems, a subfolder each")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(6))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    for models in [lambda _: published(options.folder)] * bool(options.folder) + [held_out]:
        names = [model.name for model in models(0)]
        print(f"\n| | {' | '.join(names)} | Mean |\n|{'---|' * (len(names) + 2)}")
        for name in options.solvers:
            scores = np.array(
                [[score(SOLVERS[name], m, s) for m in models(s)] for s in options.seeds]
            )
            cells = " | ".join(f"{mean:.2f}" for mean in scores.mean(axis=0))
            error = scores.mean(axis=1).std(ddof=1) / len(scores) ** 0.5
            print(f"| {name} | {cells} | {scores.mean():.3f} ± {error:.3f} |", flush=True)


if __name__ == "__main__":
    main()
