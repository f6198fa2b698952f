"""What ``show`` and ``report`` cost on large runs: ``python -m benchmarks.reading [RUN ...]``."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import paropt

NAMES = [f"out{i}" for i in range(10_000)]
NOISE = np.random.default_rng(0).normal(size=100_000)


def scatter(problem, rng):
    while True:
        yield rng.uniform(problem.lower, problem.upper, (problem.width, problem.dim))


def many_outputs(x):
    return dict(zip(NAMES, (x.sum() + NOISE[: len(NAMES)]).tolist(), strict=True))


def with_failures(x):
    return np.where(x[:, 0] < 0.9, (x**2).sum(axis=1), np.nan)


def store(objective, variables, max_evals, run_dir, optimize=paropt.minimize, **options):
    options = {"solver": scatter, "backend": "serial", "seed": 1, "width": 20} | options
    optimize(objective, [(0, 1)] * variables, max_evals=max_evals, run_dir=run_dir, **options)


RUNS = {
    "outputs": lambda to: store(many_outputs, 3, 2000, to, output="out0"),
    "variables": lambda to: store(np.sum, 10_000, 200, to),
    "residuals": lambda to: store(lambda x: NOISE + x.sum(), 3, 100, to, paropt.least_squares),
    "evaluations": lambda to: store(with_failures, 10, 10**6, to, vectorized=True, width=1000),
}


def cost(*arguments):
    """CPU seconds, and the peak of memory in MB."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *arguments], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(arguments)} failed")
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return f"{usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / unit:.0f} MB"


if __name__ == "__main__":
    print("| Many | `show` | `report` | The page |\n|---|---|---|---|")
    for name in sys.argv[1:] or RUNS:
        with tempfile.TemporaryDirectory() as folder:
            # In a process of its own, since a child's peak of memory starts from its parent's.
            cost("-c", f"from {__package__}.__main__ import RUNS; RUNS[{name!r}]({folder!r})")
            costs = [cost("-m", "paropt", command, folder) for command in ("show", "report")]
            size = Path(folder, "report.html").stat().st_size / 1e6
            print(f"| {name} | {' | '.join(costs)} | {size:.1f} MB |", flush=True)
