"""A limit or a bound is active only if it stops the step to a better point."""

import math

import numpy as np
import pytest
from everyday import run, visiting

import paropt


@pytest.mark.parametrize(
    ("kind", "value", "side"),
    [
        (paropt.Real(1, 1), 1, None),
        (paropt.Real(1e-9, 1, log=True), 1e-8, None),
        (paropt.Real(0, 1), 1 - 1e-9, "upper"),
        (paropt.Real(0, math.inf), 0, "lower"),
        (paropt.Real(-math.inf, math.inf), 1e300, None),
        (paropt.Integer(0, 1), 1, None),
        (paropt.Integer(0, 10**9), 1, None),
        (paropt.Integer(0, 5), 5, "upper"),
    ],
)
def test_bounds_in_a_run_with_too_few_points_for_a_model(kind, value, side):
    other = max(kind.low, min(kind.high, 0 if kind.high == 1 and kind.discrete else 3))
    other = 0.5 if other == 1 and not kind.discrete else other
    points = visiting(*[[kind.coordinate(x), 0.5] for x in (value, other)])
    solver = points if kind.low < kind.high else visiting([0.5])
    result = run(lambda x: abs(x[0] - value), [kind, (0, 1)], solver=solver, x0=[value, 0.5])
    assert result.active.bounds == ({"x0": side} if side else {})


@pytest.mark.parametrize("high", [1, 1e4])
def test_the_width_of_a_range_does_not_count(high):
    def objective(x):
        return (x[0] - 0.002) ** 2 + (x[1] + 0.002) ** 2

    result = run(objective, [(0, high)] * 2, solver="auto", width=8, max_evals=150)
    assert result.active.bounds == {"x1": "lower"}
    assert ["on a bound of x1 (lower)." in text for text in result.warnings] == [True]


@pytest.mark.parametrize("offset", [0, 101325])
@pytest.mark.parametrize("half_width", [5, 1e4])
def test_an_outputs_offset_does_not_count(offset, half_width):
    def objective(x):
        return {"f": np.sum((x - [1, 2]) ** 2), "g": offset + np.array([x.sum(), x[0]])}

    options = {"output": "f", "constraints": {"g": (None, offset + np.array([2.91, 0.9]))}}
    bounds = [(-half_width, half_width)] * 2
    result = run(objective, bounds, solver="auto", width=8, max_evals=150, **options)
    assert result.active.limits["g"].tolist() == [False, True]


def test_limits_that_repeat_each_other_are_all_active():
    def objective(x):
        return {"f": x.sum(), "g": np.array([1, 3, 1]) * x.prod()}

    options = {"output": "f", "constraints": {"g": ([1, 3, 0.99], None)}, "max_evals": 100}
    result = run(objective, [(0.1, 9)] * 2, solver="auto", width=8, **options)
    assert result.active.limits["g"].tolist() == [True, True, False]


@pytest.mark.parametrize("max_evals", [24, 150])
def test_the_advice_on_a_bound_says_whether_the_run_has_converged(max_evals):
    result = run(
        lambda x: abs(x + 1).sum(), [(0, 1)] * 3, solver="auto", width=8, max_evals=max_evals
    )
    [text] = result.warnings
    assert ("may leave the bound" in text) == (not result.success) == (max_evals == 24)
