"""The CPU time a point of a whole run, with 20 variables and 100 cheap constraints.

OMP_NUM_THREADS=1 python -m benchmarks.designs.cpu
"""

from __future__ import annotations

import time

import numpy as np

import paropt
from paropt.protocol import Array

ROWS = np.random.default_rng(0).normal(size=(100, 20))


def design(x: Array) -> dict[str, Array]:
    cost = np.sum((x - 2) ** 2 + 0.3 * np.sin(x))
    return {"cost": cost, "loads": ROWS @ x + 0.05 * ROWS**2 @ x**2}


if __name__ == "__main__":
    for width in (1, 8, 64):
        before = time.process_time()
        result = paropt.minimize(
            design,
            [(-5, 5)] * 20,
            output="cost",
            constraints={"loads": (None, 3)},
            seed=0,
            backend="serial",
            width=width,
            max_evals=2000,
            progress=False,
        )
        print(f"Width {width}: {1e3 * (time.process_time() - before) / result.nfev:.2f} ms a point")
