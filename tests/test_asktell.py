import math

import numpy as np
import pytest
from asking import drive, nested_forks
from core_helpers import assert_same, serial
from everyday import bowl, run, scatter

import paropt

BOX = [(-1, 1), (0, 2)]


def patchy(x):
    return math.nan if x[0] > 0.5 else bowl(x)


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("solver", ["auto", "gcdvsbi", "pscdm", "dqmp", "rd", nested_forks])
def test_any_order_gives_the_history_of_minimize(solver, cache):
    options = {"solver": solver, "seed": 5, "width": 4, "max_evals": 123, "cache": cache}
    expected = run(patchy, BOX, **options)
    told = drive(paropt.AskTell(BOX, **options), patchy)
    for name in ("x", "fun", "status", "id"):
        np.testing.assert_array_equal(getattr(told.history, name), getattr(expected.history, name))
    for name in ("fun", "status", "nit", "rounds", "solver"):
        assert getattr(told, name) == getattr(expected, name)


def test_names_outputs_and_maximize():
    bounds = {"n": paropt.Integer(1, 3), "k": (2, 2)}
    study = paropt.AskTell(bounds, solver=scatter, output="gain", maximize=True, seed=0)
    while trials := study.ask():
        for trial in trials:
            assert type(trial.params["n"]) is int
            study.tell(trial.id, {"gain": trial.params["n"] * trial.params["k"], "cost": 1})
    result = study.result()
    assert (result.fun, result.params, result.nfev) == (6, {"n": 3, "k": 2}, 3)
    assert result.history.outputs["cost"].tolist() == [1, 1, 1]


def test_waiting_is_not_done_and_a_bad_answer_loses_nothing():
    study = paropt.AskTell(BOX, solver=scatter, width=2, max_evals=2)
    first, second = study.ask()
    assert (study.ask(), study.done, study.result().status) == ([], False, "running")
    with pytest.raises(paropt.ObjectiveError, match="NoneType"):
        study.tell(first, None)
    with pytest.raises(paropt.InputError, match="from ask"):
        study.tell(first.x, 1.0)
    assert study.pending == [first, second]
    study.fail(second, OSError("rig offline"))
    with pytest.raises(paropt.InputError, match="not pending"):
        study.tell(second, 1.0)
    study.tell(first, 2.0)
    assert study.done
    assert study.result().history.errors == {1: "OSError: rig offline"}


def test_answers_after_the_target_are_still_recorded():
    study = paropt.AskTell(BOX, solver=scatter, width=3, target=1)
    first, second = study.ask(2)
    study.tell(first, 0.5)
    assert study.done and study.ask() == []
    study.tell(second, 0.25)
    assert (study.result().status, study.result().fun) == ("target", 0.25)


def test_a_run_in_which_everything_fails_ends_as_failed():
    result = drive(paropt.AskTell(BOX, solver=scatter, width=4), lambda x: math.inf)
    assert (result.status, result.nfev) == ("failed", 50)


def test_a_solver_that_raises_has_not_converged():
    def broken(problem, rng):
        yield problem.x0
        raise KeyError("oops")

    study = paropt.AskTell(BOX, solver=broken)
    study.tell(study.ask()[0], 1)
    with pytest.raises(KeyError):
        study.ask()
    assert (study.result().status, study.result().fun) == ("failed", 1)


def test_a_warm_start_is_asked_for_first(tmp_path):
    (tmp_path / "points.csv").write_text("x0,x1\n0.5,1\n-1,2\n")
    trials = paropt.AskTell(BOX, warm_start=tmp_path / "points.csv").ask()
    assert [trial.x.tolist() for trial in trials] == [[0.5, 1], [-1, 2]]


@pytest.mark.parametrize(
    "goal",
    [
        {"output": "f", "constraints": {"v": (0, None)}},
        {"output": "f", "constraints": {"type": "ineq", "fun": lambda x: x[0] - 0.5}},
        {"output": "v", "least_squares": True},
        {"output": ["f", "g"]},
    ],
)
def test_limits_fits_and_fronts_give_the_history_of_minimize(goal):
    def design(x):
        return {"f": bowl(x), "g": x[0], "v": x - 0.5}

    options = {"seed": 1, "width": 3, "max_evals": 40}
    study = paropt.AskTell([(0, 1)] * 2, **options, **goal)
    while not study.done:
        for trial in reversed(study.ask()):
            study.tell(trial, design(trial.x))
    optimize = paropt.least_squares if goal.pop("least_squares", False) else paropt.minimize
    assert_same(study.result(), serial(design, [(0, 1)] * 2, optimize, **options, **goal))
