"""What paropt adds to a simulator's time: the ngspice example against a bare subprocess.run loop.

Both sides evaluate the same points, one at a time, and must read the same values. The bare loop
reuses one folder. paropt's time is the whole call, with its worker's start and its journal.
"""

import re
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.study import read_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "ngspice"
LIMIT = 1.5


def bare_loop(points, folder):
    shutil.copytree(EXAMPLE / "models", folder / "models")
    template, values = (EXAMPLE / "filter.cir").read_text(), []
    for point in points:
        text = template
        for name, value in point.items():
            text = text.replace("{{" + name + "}}", repr(value))
        (folder / "filter.cir").write_text(text)
        done = subprocess.run(
            ["ngspice", "-b", "filter.cir"], cwd=folder, capture_output=True, text=True, check=True
        )
        values.append(float(re.search(r"error = (\S+)", done.stdout)[1]))
    return values


def random_search(problem, rng):
    while True:
        yield rng.uniform(problem.lower, problem.upper, (problem.width, problem.dim))


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def one_comparison(backend, count):
    """Seconds a point: paropt's, and the bare loop's."""
    with read_study(EXAMPLE).opened() as arguments, tempfile.TemporaryDirectory() as scratch:
        arguments.update(solver=random_search, backend=backend, workers=1, max_evals=count)
        result, ours = timed(
            optimize, Request(**arguments, run_dir=f"{scratch}/run", progress=False)
        )
        points = [dict(zip(result.params, x, strict=True)) for x in result.history.x.tolist()]
        values, bare = timed(bare_loop, points, Path(scratch))
    np.testing.assert_allclose(result.history.fun, values, 1e-9)  # a placeholder may round
    return ours / count, bare / count


def misses(points, repeats):
    print(f"{'back end':<10} {'paropt, ms':>11} {'bare, ms':>9} {'ratio':>6}  (medians, a point)")
    worst = 0.0
    for backend in ("serial", "processes"):
        pairs = [one_comparison(backend, points) for _ in range(repeats)]
        ours, bare = (statistics.median(times) for times in zip(*pairs, strict=True))
        print(f"{backend:<10} {ours * 1e3:>11.2f} {bare * 1e3:>9.2f} {ours / bare:>6.2f}")
        worst = max(worst, ours / bare)
    if worst > LIMIT:
        yield f"The ratio is above {LIMIT}."
