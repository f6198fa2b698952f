"""Compares ``auto`` with its peers on large designs, for docs/benchmarks.md.

OMP_NUM_THREADS=1 python -m benchmarks.large_designs
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import numpy as np

from benchmarks.designs.__main__ import auto
from benchmarks.designs.peers import slsqp
from benchmarks.designs.trial import Trial
from benchmarks.large_designs.peers import slp
from benchmarks.large_designs.problems import LargeDesign, family, held_out, wavy
from paropt.protocol import Array

CHECKPOINTS = np.array([8, 12, 16, 32])
SOLVERS = {"auto": auto, "SLP": slp, "SLSQP": slsqp}


def masses(solver: Callable[[Trial], None], case: LargeDesign, seed: int) -> Array:
    """The least feasible mass after each round. A round holds a gradient and four more points."""
    return Trial(case, len(case.lower) + 4, None, CHECKPOINTS[-1], seed, -np.inf).run(solver)


def own_time() -> float:
    """Milliseconds of CPU time a point, at 124 variables and 68 limits, objective included."""
    began = time.process_time()
    masses(auto, wavy(124, 68, seed=0), seed=0)
    return 1e3 * (time.process_time() - began) / (128 * CHECKPOINTS[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare auto with its peers on large designs.")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    print(f"The median excess mass in % after rounds {CHECKPOINTS}, and in brackets the latest")
    print("round in which a run had its first feasible point.\n")
    print(f"| | {' | '.join(options.solvers)} |\n|{'---|' * (len(options.solvers) + 1)}")
    for cases in zip(*(family(seed) + held_out(seed) for seed in options.seeds), strict=True):
        runs = list(zip(cases, options.seeds, strict=True))
        curves = np.array(
            [[masses(SOLVERS[name], *run) for run in runs] for name in options.solvers]
        )
        least = np.minimum(curves.min(axis=(0, 2)), [case.reference for case in cases])
        cells = []
        for own in 100 * (curves / least[:, None] - 1):
            excess = (f"{each:.2f}" for each in np.median(own[:, CHECKPOINTS - 1], axis=0))
            first = np.isinf(own).sum(axis=1).max() + 1
            cells.append(f"{', '.join(excess)} ({first if first <= own.shape[1] else 'never'})")
        print(f"| {cases[0].name} | {' | '.join(cells).replace('inf', 'none')} |", flush=True)
    print(f"\nauto takes {own_time():.1f} ms a point at 124 variables and 68 limits.")


if __name__ == "__main__":
    main()
