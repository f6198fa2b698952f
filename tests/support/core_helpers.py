"""Solvers such as users write, and ways to watch calls and processes from outside."""

import contextlib
import os
import time

import numpy as np
import psutil

import paropt

SOLVERS = ["auto", "cmaes", "gcdvsbi", "pscdm", "dqmp", "fd", "rd", "rd-halton"]


def sphere(x):
    return float(((x - 0.3) ** 2).sum())


def random_search(problem, rng):
    while True:
        yield rng.uniform(problem.lower, problem.upper, (problem.width, problem.dim))


def walkers(problem, rng):
    """Nested forks whose strands differ in length, draw from ``rng`` and meet on a coarse grid."""

    def walk(x, depth):
        best = np.inf
        for _ in range(rng.integers(1, 5)):
            points = np.round(x + rng.normal(0, 0.3, (rng.integers(1, 4), problem.dim)), 1)
            values = yield points
            if values.min() < best:
                best, x = values.min(), points[values.argmin()]
        if depth and rng.random() < 0.4:
            best, x = min((yield paropt.Fork(walk(x, depth - 1) for _ in "ab")), key=lambda r: r[0])
            yield x + 0.05
        return best, x

    x = problem.x0
    while True:
        _, x = min((yield paropt.Fork(walk(x, 2) for _ in range(4))), key=lambda r: r[0])
        x = x + rng.normal(0, 0.3, problem.dim)


def batches(*lists):
    """A solver in one variable that yields just these batches."""

    def listed(problem, rng):
        for values in lists:
            yield np.array(values, dtype=float).reshape(-1, 1)

    return listed


def assert_same(one, other):
    def told(result):
        history = result.history
        fields = ("x", "fun", "nfev", "njev", "nit", "rounds", "failures", "status", "success")
        return {
            **{name: getattr(result, name) for name in (*fields, "feasible", "outputs")},
            "history": {
                name: getattr(history, name)
                for name in ("x", "fun", "status", "id", "feasible", "outputs", "front")
            },
            "minima": [vars(minimum) for minimum in result.minima],
        }

    np.testing.assert_equal(told(one), told(other))


def serial(objective, bounds, optimize=None, **options):
    defaults = {"backend": "serial", "seed": 1}
    return (optimize or paropt.minimize)(objective, bounds, **defaults | options)


def counting(objective):
    """The objective, which now keeps its arguments in ``calls``."""

    def counted(x):
        counted.calls.append(x)
        return objective(x)

    counted.calls = []
    return counted


class CallLog:
    """Counts calls across processes."""

    def __init__(self, path):
        self.path = path

    def add(self, entry):
        with open(self.path, "a") as file:
            file.write(f"{entry}\n")

    def entries(self):
        return self.path.read_text().splitlines() if self.path.exists() else []


def wait_for(condition, seconds=90):
    began = time.monotonic()
    while not (answer := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never came true"
        time.sleep(min(0.01 + waited / 20, 0.2))
    return answer


def is_alive(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


def bearers(name, value):
    """The living processes, other than this one, with that variable in their environment."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get(name) == value and process.pid != os.getpid():
                found.append(process)
    return found
