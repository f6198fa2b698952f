"""What was measured stays; how it is judged, the budget and the width may change."""

import numpy as np
import pytest
from core_helpers import assert_same, serial

import paropt
from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.goal import Fit

BOX = {"a": (0, 2), "b": (0, 2)}
FIRST = {"output": "f", "constraints": {"g": (None, 1)}}


def design(p):
    a, b = p["a"], p["b"]
    return {"f": (a - 1) ** 2 + (b - 1) ** 2, "g": a + b, "v": np.array([a, b, a])}


def run(folder, max_evals, objective=design, **goal):
    options = {"backend": "serial", "seed": 1, "width": 4, "max_evals": max_evals}
    return optimize(Request(objective, BOX, run_dir=folder, **options, **goal))


@pytest.mark.parametrize(
    ("goal", "named", "best"),
    [
        (FIRST | {"constraints": {"g": (None, 0.5)}}, "the limit on g", [0.25, 0.25]),
        ({"output": "f"}, "the limit on g", [1, 1]),
        ({"output": "g", "maximize": True}, "the output", [2, 2]),
        ({"output": "h", "formulas": {"h": "f + a"}}, "the formula h", [0.5, 1]),
        ({"fits": [Fit("v", np.array([1, 0.2, 2]))]}, "weights of v", [1.5, 0.2]),
    ],
)
def test_a_changed_goal_ranks_again_and_evaluates_nothing_twice(goal, named, best, tmp_path):
    first = run(tmp_path, 40, **FIRST)
    with pytest.warns(paropt.ParoptWarning, match=f"{named}.* ranked again"):
        ranked = run(tmp_path, 40, **goal)
    np.testing.assert_array_equal(ranked.history.start, first.history.start)
    assert ranked.x.tolist() == ranked.history.x[ranked.history.value.argmin()].tolist()
    later = run(tmp_path, 120, **goal)
    assert later.x == pytest.approx(best, abs=1e-4) and not later.repeatable
    assert len(np.unique(later.history.x, axis=0)) == later.nfev == 120
    assert_same(paropt.load(tmp_path), later)


def test_a_point_that_failed_under_one_goal_counts_under_another(tmp_path):
    def objective(p):
        return {"f": np.nan if p["a"] > 1 else p["a"], "g": -p["a"]}

    assert run(tmp_path, 30, objective, output="f", solver="cmaes").failures
    with pytest.warns(paropt.ParoptWarning, match="ranked again"):
        result = run(tmp_path, 30, objective, output="g", solver="cmaes")
    assert (result.failures, result.fun) == (0, -result.history.x[:, 0].max())


def test_a_bare_number_changes_direction(tmp_path):
    first = run(tmp_path, 20, lambda p: p["a"])
    with pytest.warns(paropt.ParoptWarning, match="its direction"):
        assert run(tmp_path, 20, lambda p: p["a"], maximize=True).fun == first.history.fun.max()


def test_a_goal_that_the_stored_points_do_not_suit_is_refused_and_loses_nothing(tmp_path):
    run(tmp_path, 10, **FIRST)
    journal = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(paropt.InputError, match="no output 'gg'"):
        run(tmp_path, 20, output="f", constraints={"gg": (0, 1)})
    assert (tmp_path / "journal.jsonl").read_bytes() == journal


def collector_of_minima(problem, rng):
    while True:
        points = rng.uniform(-5, 5, (2, problem.width)).T
        values = yield points
        problem.notes.minima[values[0]] = paropt.Minimum(points[0], values[0])


@pytest.mark.parametrize("change", [{"width": 7}, {"max_evals": 50}, {"width": 7, "max_evals": 90}])
@pytest.mark.filterwarnings("ignore:The replay diverged")
def test_a_finished_run_loses_nothing_to_another_width_or_budget(change, tmp_path):
    options = {"solver": collector_of_minima, "width": 16, "max_evals": 80, "run_dir": tmp_path}
    first = serial(sum, [(-5, 5)] * 2, **options)
    again = serial(sum, [(-5, 5)] * 2, **options | change)
    assert len(again.minima) >= len(first.minima) >= 3
    assert again.repeatable == (again.nfev == first.nfev)
    if again.repeatable:
        assert_same(again, first)
        assert again.width == 16
    assert_same(paropt.load(tmp_path), again)
