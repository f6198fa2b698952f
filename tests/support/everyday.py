"""Small runs for the tests of displays, reports and exports."""

import contextlib
import io
from types import SimpleNamespace

import numpy as np

import paropt
from paropt.cli import main

NASTY = '<img src=x onerror="document.title=1">$\\frac{$ [/red] \x1b[2J"'


def bowl(x):
    return float(np.sum((np.asarray(x) - 0.3) ** 2))


def scatter(problem, rng):
    while True:
        yield rng.uniform(problem.lower, problem.upper, (problem.width, problem.dim))


def visiting(*points):
    def visit(problem, rng):
        yield np.array(points, dtype=float)

    return visit


def run(objective=bowl, bounds=((0, 1), (0, 1)), optimize=paropt.minimize, **options):
    defaults = {"solver": scatter, "backend": "serial", "seed": 1, "width": 4, "max_evals": 40}
    return optimize(objective, bounds, **defaults | options)


def nasty_run(run_dir):
    """Its names and errors would all do something, if they were not kept as text."""

    def objective(p):
        if p["fun"] > 0.7:
            raise ValueError(f"{NASTY} at {p['fun']}")
        return {"error": p[NASTY] / 3, "@out": -1.5}

    bounds = {NASTY: (0, 1), "=1+1": paropt.Integer(-3, 3), "fun": paropt.Real(0.1, 1, log=True)}
    return run(objective, bounds, output="error", run_dir=run_dir)


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            return SimpleNamespace(code=end.code, out=out.getvalue(), err=err.getvalue())
