"""The part of ``speed.py`` that needs Ray."""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.speed.tools import BATCH, BOX, no_op, row, seconds_a_point, take_turns

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))

from ray_session import running_ray


def compare(nap):
    began = time.perf_counter()
    with running_ray(cpus=2):
        row("starting Ray", f"{time.perf_counter() - began:.1f} s", "")
        ours, tasks = take_turns(
            lambda: seconds_a_point(no_op, 40_000, backend="ray", workers=2),
            a_task_a_point,
            turns=3,
        )
    figures = f"{ours * 1e6:.0f} / {tasks * 1e6:.0f} µs = {ours / tasks:.3f}"
    row("ray / one Ray task a point", figures, "<= 0.1")
    with running_ray(cpus=16):
        ours, bare = take_turns(
            lambda: seconds_a_point(nap, 4800, batch=32, backend="ray", workers=16),
            lambda: bare_actors(nap),
            turns=3,
        )
    figures = f"{0.05 / 16 / ours:.1%} / {0.05 / 16 / bare:.1%} = {bare / ours:.2f}"
    row("16 Ray workers, 50 ms sleeps: efficiency / a bare loop over actors", figures, ">= 0.95")


def _per_point(run_batch, size, count):
    rng = np.random.default_rng(0)
    for turn in range(-3, count):
        if turn == 0:
            began = time.perf_counter()
        run_batch(rng.uniform(-5, 5, (size, len(BOX))))
    return (time.perf_counter() - began) / count / size


def a_task_a_point():
    import ray

    task = ray.remote(lambda x: x[0])
    return _per_point(lambda points: ray.get([task.remote(x) for x in points]), BATCH, 50)


def bare_actors(nap):
    """Each point goes to whichever actor is free, by Ray's own pool."""
    import ray

    @ray.remote(num_cpus=1)
    class Actor:
        def call(self, x):
            return nap(x)

    actors = [Actor.remote() for _ in range(16)]
    pool = ray.util.ActorPool(actors)
    try:
        return _per_point(
            lambda points: list(pool.map_unordered(lambda a, x: a.call.remote(x), points)), 32, 50
        )
    finally:
        for actor in actors:
            ray.kill(actor)
