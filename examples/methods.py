"""Counts the rounds that three published methods and a home-made one need on 1 and on 16 workers.

    python methods.py                   # on this machine's processes
    python methods.py --backend ray     # on Ray

A round evaluates up to `width` points side by side. When evaluations are slow and there are as many
workers as the width, the number of rounds is what you wait for. So each run sets the width, and
your machine need not have 16 cores.

The counts are for one seed on one easy function. They show how a method uses workers, and not which
method is best. They can vary a little for a method whose searches do not wait for each other, such
as DQMP: timing decides how far the other searches have come when one reaches the target.
"""

import argparse

import numpy as np

import paropt
from paropt.problems import BRANIN

TARGET = BRANIN.minimum + 1e-3
WIDTHS = (1, 16)


def shrinking_cloud(problem, rng):
    """A solver is a generator: it yields a batch of points, and is sent their values.

    This one draws points around the best so far: wider after a gain, and closer after none.
    paropt keeps the points within the bounds, evaluates them, and ends the run at the target.
    """
    centre, lowest = problem.x0, np.inf
    spread = (problem.upper - problem.lower) / 4
    while True:
        points = rng.normal(centre, spread, size=(max(8, problem.width), problem.dim))
        values = yield points
        if values.min() < lowest:
            centre, lowest = points[values.argmin()], values.min()
            spread = spread * 1.5
        else:
            spread = spread / 2


SOLVERS = {
    "GCDVSBI": paropt.GCDVSBI(),
    "P-S-CDM": paropt.PSCDM(),
    "DQMP": paropt.DQMP(),
    "shrinking_cloud": shrinking_cloud,
}


def rounds_to_target(solver, width, backend):
    result = paropt.minimize(
        BRANIN.objective,
        BRANIN.bounds,
        solver=solver,
        width=width,
        backend=backend,
        target=TARGET,
        max_evals=20_000,
        seed=1,
        progress=False,
    )
    return result.rounds if result.status == "target" else "missed"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--backend", choices=["processes", "ray", "serial"], default="processes")
    backend = parser.parse_args().backend
    if backend == "ray":
        import ray

        ray.init()  # All runs then share this Ray. Otherwise each would start its own.

    print("Rounds to come within 0.001 of the minimum of Branin's function")
    print(f"{'Workers':<16}", *(f"{width:>6}" for width in WIDTHS))
    for name, solver in SOLVERS.items():
        print(f"{name:<16}", *(f"{rounds_to_target(solver, w, backend):>6}" for w in WIDTHS))


if __name__ == "__main__":
    main()
