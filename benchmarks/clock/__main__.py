"""The real scheduler on a simulated clock: python -m benchmarks.clock [ceiling] [uneven] [peer]

``processes`` and ``ray`` repeat ``uneven``'s busy time on real workers, and run only when named.
"""

import argparse
import itertools

import paropt
from benchmarks.clock import real, uneven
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


if __name__ == "__main__":
    parts = {"ceiling": ceiling, "uneven": uneven.uneven, "peer": uneven.peer}
    on_request = {"processes": real.processes, "ray": real.ray}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts | on_request))
    for part in parser.parse_args().parts or parts:
        (parts | on_request)[part]()
