"""Warnings, and what is advised after a run."""

import dataclasses

import numpy as np
import pytest
from everyday import command, design, run, trade_off, visiting

import paropt
from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.display import summary
from paropt.display.advice import next_step, repeated_by
from paropt.result import Status
from paropt.result.history import start_times


@pytest.mark.parametrize(
    ("seconds", "step", "rounds", "why"),
    [
        (1e-5, 1e-3, 10, None),
        (1e-5, 1, 10, "takes only 0.01 ms"),
        (1, 1, 40, "1.0 points at a time"),
        (1, 1, 10, "With asynchronous"),
    ],
)
def test_idle_workers_are_explained(seconds, step, rounds, why):
    result = dataclasses.replace(run(), utilization=0.25, rounds=rounds)
    history = result.history
    history.start, history.seconds = step * np.arange(40.0), np.full(40, seconds)
    assert "idle" not in summary(result)  # the serial back end has no workers to spare
    history.worker = np.array(["a", "b"] * 20)
    assert why in summary(result) if why else "idle" not in summary(result)


def test_the_pause_before_a_resume_is_left_out():
    history = run(max_evals=4).history
    history.start, history.seconds = np.array([9e4, 100, 150, 9e4 + 2]), np.array([1, 60, 5, 1])
    assert start_times(history).tolist() == [60, 0, 50, 62]


def ended(values, **changes):
    """A run that gave these values in turn, and then had no budget left."""
    points = visiting(*[[i] for i in range(len(values))])
    result = run(lambda x: values[int(x[0])], [(0, 99)], solver=points, max_evals=99, width=1)
    return dataclasses.replace(result, status=Status.MAX_EVALS, **changes)


def test_a_larger_budget_is_advised_only_while_the_run_gains():
    assert "larger max_evals" in next_step(ended([9.0] * 30 + [5.0] + [6.0] * 9))
    assert "larger max_evals" in next_step(ended([1.0, 2.0, 3.0]))  # too soon to tell
    minima = [paropt.Minimum(np.zeros(1), fun, True, 3) for fun in (5.0, 7.0)]
    last_digits = ended([9.0, 5.0] + [6.0] * 37 + [5 - 1e-9], minima=minima)
    assert next_step(last_digits) == (
        "The value last improved at evaluation 2 of 40, and 3 searches ended there."
    )


def test_a_lower_value_that_breaks_a_limit_is_no_gain():
    breaking = [[1, 4 - i / 20] for i in range(30)]
    result = dataclasses.replace(design([2, 4], *breaking), status=Status.MAX_EVALS)
    assert "mass last improved at evaluation 1 of 31" in next_step(result)
    assert "limits may conflict" in next_step(design(*breaking))
    assert "larger one" in next_step(design(*breaking[::-1]))


def test_a_front_gains_while_its_gaps_close():
    ends, crowd = [[0, 0], [1, 0]], [[i / 1e4, 0] for i in range(1, 30)]
    for last, advice in ((0.5, "larger max_evals"), (0.005, "improved at evaluation 2 of 32")):
        result = trade_off(solver=visiting(*ends, *crowd, [last, 0]))
        assert advice in next_step(dataclasses.replace(result, status=Status.MAX_EVALS))


def test_a_value_that_no_variable_changes_is_warned_of():
    def warned(result):
        return [text for text in result.warnings if "No variable" in text]

    assert "changes the value: 40 evaluations" in warned(run(lambda x: 2.5))[0]
    assert not warned(run()) and not warned(run(lambda x: 2.5, max_evals=1))
    assert not warned(run(solver=visiting([0, 0], [0, 0]), cache=False))
    options = {"output": "mass", "formulas": {"mass": "2 * a"}, "constraints": {"u": (0, 3)}}
    options |= {"solver": visiting([0.1], [0.2]), "backend": "serial"}
    assert (
        "changes the u"
        in warned(optimize(Request(lambda p: {"u": 1}, {"a": (0, 1)}, **options)))[0]
    )
    assert not warned(optimize(Request(lambda p: {"u": p["a"]}, {"a": (0, 1)}, **options)))


def test_a_seed_is_said_to_repeat_only_a_run_that_it_does(tmp_path):
    assert repeated_by(design([2, 4], run_dir=tmp_path)).endswith("width 4 repeat this run.")
    with pytest.warns(paropt.ParoptWarning, match="goal has changed"):
        design([2, 4], run_dir=tmp_path, constraints={"ratio": (0, 3)})
    assert "do not repeat" in command("show", tmp_path).out
    assert "do not repeat this run: it is asynchronous" in repeated_by(run(asynchronous=True))


def test_a_stall_is_a_success_only_after_a_search_has_converged(tmp_path):
    assert run(solver="auto", stall=20, max_evals=10**4).success
    stuck = run(stall=3, max_evals=10**4, run_dir=tmp_path)
    assert stuck.status == "converged" and "No search had converged" in stuck.message
    assert not stuck.success and not paropt.load(tmp_path).success
