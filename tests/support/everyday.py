"""Small runs for the tests of displays, reports and exports."""

import contextlib
import io
from types import SimpleNamespace

import numpy as np

import paropt
from paropt.cli import main
from paropt.protocol import Solver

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


def beam(p):
    """A design. Its lightest point under ``LIMITS`` has the width 2 and the height 4."""
    strength = p["width"] * p["height"] ** 2
    stress = 3200 / strength * np.array([0.25, -1.0, 0.5])
    return {"mass": p["width"] * p["height"], "stress": stress, "ratio": p["height"] / p["width"]}


BEAM = {"width": (1, 9), "height": (1, 9)}
LIMITS = {"stress": (-100, 100), "ratio": (None, 2)}


def design(*points, **options):
    options = {"output": "mass", "constraints": LIMITS} | options
    return run(beam, BEAM, solver=visiting(*points), **options)


TIMES = np.linspace(0, 1, 20)
MEASURED = 1 + 2 * TIMES + 0.1 * np.cos(37 * TIMES)


def line_fit(**options):
    """The data do not determine ``idle``, and press ``bend`` against its bound."""

    def residuals(p):
        return p["offset"] + p["slope"] * TIMES + p["bend"] * TIMES**2 - MEASURED

    bounds = {"offset": (-5, 5), "slope": (-5, 5), "idle": (0, 1), "bend": (1, 2), "fixed": (3, 3)}
    options = {"solver": "auto", "max_evals": 100} | options
    return run(residuals, bounds, paropt.least_squares, **options)


class ForFronts(Solver):
    finds_fronts = True

    def __init__(self, generator):
        self._generator = generator

    def search(self, problem, rng):
        return self._generator(problem, rng)


def trade_off(output=("cost", "loss"), solver=scatter, **options):
    """The front is every point of steel. ``NASTY`` is the name of a choice."""

    def objective(p):
        size, worse = p["size"], p["material"] != "steel"
        return {"cost": size + worse, "loss": 1 - size + worse, "size2": size**2, "size3": size**3}

    bounds = {"size": (0, 1), "material": paropt.Choice(["steel", NASTY])}
    return run(objective, bounds, output=list(output), solver=ForFronts(solver), **options)
