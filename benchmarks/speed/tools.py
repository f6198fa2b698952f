"""The no-op problem and the stop-watch that the speed benchmarks share."""

import statistics
import time

import paropt

BOX = [(-5, 5)] * 20
BATCH = 40


def no_op(x):
    return x[0]


def random_batches(size, stamps):
    def solver(problem, rng):
        while True:
            yield rng.uniform(problem.lower, problem.upper, (size, problem.dim))
            stamps.append(time.perf_counter())

    return solver


def seconds_a_point(objective, points, batch=BATCH, skip=1, **options):
    """Timed from the first batch after which every worker has worked, and at least ``skip``."""
    stamps = []
    solver = random_batches(batch, stamps)
    history = paropt.minimize(objective, BOX, solver=solver, max_evals=points, **options).history
    workers = list(history.worker)
    assert len(set(workers)) == options.get("workers", 1), "a worker never started"
    first = max(skip, *(workers.index(name) // batch for name in set(workers)))
    return (stamps[-1] - stamps[first]) / (len(stamps) - 1 - first) / batch


def take_turns(*contestants, turns=5):
    figures = [[contestant() for contestant in contestants] for _ in range(turns)]
    return [statistics.median(column) for column in zip(*figures, strict=True)]


def row(name, figures, bar):
    print(f"| {name} | {figures} | {bar} |", flush=True)
