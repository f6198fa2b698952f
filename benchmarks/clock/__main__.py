"""The real scheduler on a simulated clock: python -m benchmarks.clock [ceiling] [uneven]"""

import argparse
import itertools
import math

import numpy as np

import paropt
from benchmarks.clock.workers import SimulatedWorkers
from benchmarks.speed.tools import BOX, no_op, random_batches

ROUNDS = 20


def one_batch(problem, rng):
    return random_batches(problem.width, [])(problem, rng)


def a_strand_each(problem, rng):
    yield paropt.Fork(random_batches(1, [])(problem, rng) for _ in range(problem.width))


def simulate(solver, workers, seconds):
    """The evaluations a second and the share of busy time, with the driver's real time charged."""
    cluster = SimulatedWorkers(lambda: seconds, charge_driver=True)
    options = {"backend": cluster, "workers": workers, "max_evals": ROUNDS * workers}
    result = paropt.minimize(no_op, BOX, solver=solver, progress=False, **options)
    return result.nfev / cluster.now, cluster.busy / workers / cluster.now


def ceiling():
    print("| Workers | Solver | Ceiling, evaluations a second | Shortest for 90 % busy |")
    for workers, solver in itertools.product((100, 1000, 10_000), (one_batch, a_strand_each)):
        rate, _ = simulate(solver, workers, 0.0)
        seconds = 0.9 * workers / rate  # enough only if the driver is never idle
        while simulate(solver, workers, seconds)[1] < 0.9:
            seconds *= 1.4
        print(f"| {workers:,} | {solver.__name__} | {rate:,.0f} | {seconds:.2g} s |", flush=True)


def score(solver, case, workers, sigma):
    """The BBOB score, with the mean duration of a point in the place of a round."""
    from benchmarks.bbob.problems import CHECKPOINTS, HIGH, LOW, TARGETS, share_reached

    problem, rng = case.problem(), np.random.default_rng(case.seed)
    cluster = SimulatedWorkers(lambda: rng.lognormal(-(sigma**2) / 2, sigma))
    paropt.minimize(
        problem,
        [(LOW, HIGH)] * case.dim,
        solver=solver,
        seed=case.seed,
        backend=cluster,
        workers=workers,
        max_evals=workers * (CHECKPOINTS[-1] + 1),
        target=problem.best_value() + TARGETS[-1],
        callback=lambda _: cluster.now >= CHECKPOINTS[-1],
        progress=False,
    )
    best = [
        min((v for t, v in cluster.finished if t <= end), default=math.inf) for end in CHECKPOINTS
    ]
    return share_reached(np.array(best) - problem.best_value()).mean()


def uneven():
    from benchmarks.bbob.peers import pycma_ipop
    from benchmarks.bbob.problems import Case

    cases = [Case(function, dim, 1) for function in range(1, 25) for dim in (5, 10, 20)]
    print("| Workers | Durations | auto | pycma IPOP | Lead |")
    for workers, sigma in itertools.product((4, 16), (0, 0.5)):
        ours, peer = (
            np.mean([score(solver, case, workers, sigma) for case in cases])
            for solver in ("auto", pycma_ipop)
        )
        print(
            f"| {workers} | sigma {sigma} | {ours:.3f} | {peer:.3f} | {ours - peer:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"ceiling": ceiling, "uneven": uneven}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for part in parser.parse_args().parts or parts:
        parts[part]()
