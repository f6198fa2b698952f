"""The first 24 evaluations on one worker, beside COBYQA: python -m benchmarks.bbob.opening"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from benchmarks.bbob.peers import cobyqa, drive
from benchmarks.bbob.problems import Case, Over, Trial
from paropt.solvers.auto import Auto

TARGETS = np.logspace(2, -3, 26)
CHECKPOINTS = (8, 16, 24)
DIMS = (3, 6)


def shares(solver: Callable[[Trial], None], instances: tuple[int, ...] = (1, 2, 3)) -> np.ndarray:
    """The share of the targets reached at each checkpoint."""
    gaps = []
    for case in (Case(f, n, i) for f in range(1, 25) for n in DIMS for i in instances):
        trial = Trial(case, width=1, rounds=CHECKPOINTS[-1])
        with contextlib.suppress(Over):
            solver(trial)
        gaps.append([min(trial.gaps[:count]) for count in CHECKPOINTS])
    return np.mean(np.array(gaps)[..., None] <= TARGETS, axis=(0, 2))


def main() -> None:
    print(f"| | {' | '.join(f'after {count}' for count in CHECKPOINTS)} |\n|---|---|---|---|")
    solvers = {"auto": lambda trial: drive(Auto().search, trial), "COBYQA": cobyqa}
    for name, solver in solvers.items():
        print(f"| {name} | {' | '.join(f'{share:.3f}' for share in shares(solver))} |")


if __name__ == "__main__":
    main()
