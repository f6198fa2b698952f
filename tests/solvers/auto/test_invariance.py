"""The answer does not depend on how a problem is written down."""

import numpy as np
import pytest
from auto_driver import QUIET

import paropt
from paropt.solvers.auto import Auto

TIMES = np.linspace(0, 4, 30)
LOWER, UPPER = np.full(3, 0.1), np.full(3, 4.0)
CHANGES = {
    "units of the variables": {"units": np.array([1e-9, 1, 1e7])},
    "offsets of the variables": {"origin": np.array([1e5, -273.15, 0])},
    "order of the variables": {"order": [2, 0, 1]},
    "tiny outputs": {"factor": 1e-20},
    "huge outputs": {"factor": 1e20},
    "offset of the outputs": {"offset": 1e3},
}


def one_number(rng, factor, offset):
    root, centre = rng.normal(size=(5, 3)), rng.uniform(1, 3, 3)
    return lambda x: factor * np.sum(np.cosh(root @ (x - centre) / 2)) + offset, {}


def design(rng, factor, offset):
    masses, loads = rng.uniform(1, 2, 3), rng.uniform(0.5, 1, (2, 3))

    def outputs(x):
        return {"mass": factor * masses @ x + offset, "sag": factor * loads @ x**-2 + offset}

    return outputs, {"output": "mass", "constraints": {"sag": (None, factor + offset)}}


def fit(rng, factor, offset):
    def model(x):
        return factor * (x[0] * np.exp(-x[1] * TIMES) + x[2]) + offset

    data = model(rng.uniform(1, 3, 3)) + factor * rng.normal(0, 0.01, len(TIMES))
    return lambda x: model(x) - data, {}


def solve(kind, seed, units=1, origin=0, order=slice(None), factor=1, offset=0):
    """The answer in the original variables."""
    function, goal = kind(np.random.default_rng(seed), factor, offset)

    def original(y):
        x = np.empty(3)
        x[order] = y
        return (x - origin) / units

    bounds = np.transpose([LOWER * units + origin, UPPER * units + origin])[order]
    run = paropt.least_squares if kind is fit else paropt.minimize
    solver = Auto(tolerance=1e-12)
    result = run(lambda y: function(original(y)), bounds, solver=solver, width=8, **goal, **QUIET)
    assert result.status == "converged"
    return original(result.x)


@pytest.mark.parametrize("kind", [one_number, design, fit])
def test_units_offsets_and_order_do_not_change_the_answer(kind, seed):
    plain = solve(kind, seed)
    for name, change in CHANGES.items():
        assert solve(kind, seed, **change) == pytest.approx(plain, abs=1e-3), name
