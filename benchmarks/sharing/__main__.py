"""The longest pause of a driver's loop while studies share a simulated cluster of 1,000 CPUs.

python -m benchmarks.sharing

Each study is a real run in a thread, with a journal, on the real Ray back end. Only the gateway
and the cluster behind it are simulated. A pause is the CPU time of the driver's thread between two
looks at the gateway's events. The solver draws random points, so its own time hardly counts.
"""

import argparse
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import paropt

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))

from simulated_ray import SimulatedRay

POINT_SECONDS = 8
# The CPUs of a node, and those of one worker of the study that joins.
SCENARIOS = [(1, 1), (4, 4), (50, 1)]


def random_batches(problem, rng):
    while True:
        yield rng.uniform(0, 1, (problem.width, problem.dim))


class Study:
    """A launcher for ``minimize`` that times the loop."""

    def __init__(self, ray, cpus):
        self.ray, self.cpus, self.pauses, self.is_over = ray, cpus, [], threading.Event()

    def open(self, job, workers):
        self.backend, session = self.ray.backend({"CPU": self.cpus}, POINT_SECONDS)
        receive, left = session.receive, []

        def timed(timeout, most):
            self.pauses += [time.thread_time() - since for since in left]
            if self.is_over.is_set():
                raise KeyboardInterrupt
            if not (events := receive(timeout, most)):
                time.sleep(timeout)
            left[:] = [time.thread_time()]
            return events

        session.receive = timed
        return self.backend

    def run(self, width):
        with tempfile.TemporaryDirectory() as folder:
            options = {"solver": random_batches, "width": width, "max_evals": 10**7}
            paropt.minimize(np.sum, [(0, 1)] * 10, backend=self, run_dir=folder, **options)

    @property
    def workers(self):
        return self.backend.workers if hasattr(self, "backend") else 0


def await_workers(study, count):
    deadline = time.monotonic() + 120
    while study.workers < count and time.monotonic() < deadline:
        time.sleep(0.1)


def scenario(total, node_cpus, cpus):
    nodes = {f"{number:056x}": {"CPU": node_cpus} for number in range(total // node_cpus)}
    ray = SimulatedRay(nodes, time.monotonic)
    first, second = Study(ray, 1), Study(ray, cpus)
    with ThreadPoolExecutor() as threads:
        try:
            threads.submit(first.run, total)
            await_workers(first, total)
            time.sleep(2 * POINT_SECONDS)
            alone, joined = len(first.pauses), time.monotonic()
            threads.submit(second.run, total // cpus)
            await_workers(second, total // cpus // 2)
            took = time.monotonic() - joined
            time.sleep(2 * POINT_SECONDS)
            workers = f"{first.workers} and {second.workers}"
        finally:
            first.is_over.set()
            second.is_over.set()
    pauses = (first.pauses[:alone], first.pauses[alone:], second.pauses)
    figures = " | ".join(f"{1000 * max(each):.0f} ms" for each in pauses)
    print(f"| {len(nodes):,} of {node_cpus} | {cpus} | {figures} | {workers}, in {took:.0f} s |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpus", type=int, default=1000)
    total = parser.parse_args().cpus
    print("| Nodes | Newcomer's CPUs | First, alone | First, sharing | Newcomer | Workers |")
    for node_cpus, cpus in SCENARIOS:
        scenario(total, node_cpus, cpus)


if __name__ == "__main__":
    main()
