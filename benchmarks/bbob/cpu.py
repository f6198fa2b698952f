"""The CPU time that ``auto`` itself takes for a point, early and late in a run.

OMP_NUM_THREADS=1 python -m benchmarks.bbob.cpu
"""

from __future__ import annotations

import time

import numpy as np

from benchmarks.bbob.problems import GROUPS, HIGH, LOW, Case
from paropt.protocol import Array, Problem
from paropt.solvers.auto import Auto

DIM = 20


def milliseconds(function: int, width: int, points: int) -> Array:
    """The solver's time a point in each round."""
    case = Case(function, DIM, 1)
    objective = case.problem()
    lower, upper = np.full(DIM, LOW), np.full(DIM, HIGH)
    problem = Problem(lower, upper, (lower + upper) / 2, width, np.zeros(DIM, dtype=bool))
    search = Auto().search(problem, np.random.default_rng(case.seed))
    values, seconds = None, []
    for _ in range(points // width):
        start = time.process_time()
        batch = search.send(values)
        seconds.append(time.process_time() - start)
        values = np.array([objective(point) for point in batch])
    return 1000 * np.array(seconds) / width


def main() -> None:
    print("| W | points | mean, ms | worst function | by quarter of the run |\n|" + "---|" * 5)
    functions = [members[2] for members in GROUPS.values()]
    for width, points in [(1, 4096), (4, 4096), (16, 4096), (64, 4096), (16, 65536)]:
        times = np.array([milliseconds(function, width, points) for function in functions])
        quarters = ", ".join(f"{part.mean():.2f}" for part in np.split(times, 4, axis=1))
        worst = times.mean(axis=1).max()
        print(f"| {width} | {points:,} | {times.mean():.2f} | {worst:.2f} | {quarters} |")


if __name__ == "__main__":
    main()
