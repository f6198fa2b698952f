"""Checks the simulated clock against real workers that sleep. Ray needs .ci/loopback-only."""

import math
import sys
import time
import zlib
from pathlib import Path

import numpy as np

import paropt
from benchmarks.clock.uneven import DURATIONS, TIME_OUT, WORKERS

SECONDS = 0.2
"""The mean duration: long enough that two cores can serve all the workers."""

POINTS = 50 * WORKERS


def sleeper(durations):
    draw = DURATIONS[durations]

    def rosenbrock(x):
        time.sleep(min(SECONDS * draw(np.random.default_rng(zlib.crc32(x.tobytes()))), 3600))
        return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    return rosenbrock


def cell(backend, durations, asynchronous):
    """Busy time counts from when every worker has begun until the last point begins."""
    result = paropt.minimize(
        sleeper(durations),
        [(-5, 5)] * 10,
        seed=1,
        backend=backend,
        workers=WORKERS,
        asynchronous=asynchronous,
        timeout=TIME_OUT * SECONDS if durations == "hangs" else None,
        max_evals=POINTS,
        progress=False,
    )
    starts, seconds = result.history.start, result.history.seconds
    firsts = {}
    for worker, start in zip(result.history.worker, starts, strict=True):
        firsts[worker] = min(start, firsts.get(worker, math.inf))
    begin, end = sorted(firsts.values())[WORKERS - 1], starts.max()
    busy = np.clip(starts + seconds, begin, end) - np.clip(starts, begin, end)
    elapsed = (starts + seconds).max() - starts.min()
    return f"{busy.sum() / WORKERS / (end - begin):.0%} busy, {elapsed:.0f} s"


def table(backend):
    print(f"| {POINTS} points on {backend} | In rounds | Asynchronous |\n|---|---|---|")
    for durations in ("log-normal", "hangs"):
        cells = (cell(backend, durations, asynchronous) for asynchronous in (False, True))
        print(f"| {durations} | {' | '.join(cells)} |", flush=True)


def processes():
    table("processes")


def ray():
    sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
    from ray_session import running_ray

    with running_ray(cpus=WORKERS):
        table("ray")
