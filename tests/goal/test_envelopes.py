"""What a solver is sent where the goal is a worst case."""

import numpy as np
import pytest
from core_helpers import serial
from hypothesis import given, settings
from hypothesis import strategies as st

import paropt

BOUNDS = {"a": (-2, 2), "b": (-2, 2)}
POINTS = np.array([[1.0, -2.0], [2.0, 2.0], [-0.5, 0.25], [1.0, -2.0]])  # the second fails


def model(p):
    if p["b"] == 2:
        raise ValueError("it broke")
    return {"v": [p["a"], 3 * p["b"]], "w": p["a"] * p["b"], "some": np.arange(3 + 2 * p["a"]) - 1}


def sent(formula, run=serial, points=POINTS, collect=False, **options):
    """The problem and the answer to ``points``."""
    told = []

    def solver(problem, rng):
        if collect:
            answers = []
            for i in range(len(points)):
                answers.append((yield paropt.Collect(points[i : i + 1]))[1])
            told.extend([problem, answers[0].join(answers)])
        else:
            told.extend([problem, (yield paropt.Measure(points))])

    formulas = {"f": formula, "g": "max(v, w)"}
    run(model, BOUNDS, solver=solver, formulas=formulas, **{"output": "f"} | options)
    return told


@pytest.mark.parametrize(
    ("formula", "direction", "first"),
    [
        ("max(v)", "min", [1, -6]),
        ("max(abs(v))", "min", [1, -6, -1, 6]),
        ("max(a, w + 1)", "min", [1, -1]),
        ("max(g)", "min", [1, -6, -2]),
        ("min(v)", "max", [-1, 6]),
        ("-max(v)", "max", [1, -6]),
        ("2 * max(v) + w", "min", [0, -14]),
        ("1 - max(v) / 2", "max", [-0.5, -4]),
        ("w + -2 * min(v)", "min", [-4, 10]),
        ("max(v) + max(a, b)", "min", [2, -5]),
        ("-min(min(v), b)", "min", [-1, 6, 2]),
    ],
)
def test_the_elements_of_a_worst_case(formula, direction, first):
    problem, measured = sent(formula, output={"f": direction})
    assert problem.minimax and measured.elements[0].tolist() == first
    assert np.isnan(measured.elements[1]).all()
    np.testing.assert_array_equal(measured.elements.max(axis=1), measured.objectives[:, 0])


@pytest.mark.parametrize(
    ("formula", "output"),
    [
        ("min(v)", "f"),
        ("max(v)", {"f": "max"}),
        ("abs(w)", "f"),
        ("w - max(v)", "f"),
        ("1 / max(v)", "f"),
        ("max(v) * w", "f"),
        ("max(v)", ["f", "w"]),
    ],
)
def test_other_goals_have_none(formula, output):
    told = []

    class Solver(paropt.protocol.Solver):
        finds_fronts = True

        def search(self, problem, rng):
            told.extend([problem.minimax, (yield paropt.Measure(POINTS)).elements])

    serial(model, BOUNDS, solver=Solver(), formulas={"f": formula}, output=output)
    assert told == [False, None]


def test_they_are_the_same_however_the_answer_comes(tmp_path):
    def by_hand(objective, bounds, **options):
        study = paropt.AskTell(bounds, **options)
        while not study.done:
            for trial in study.ask():
                study.fail(trial) if trial.x[1] == 2 else study.tell(trial, objective(trial.params))

    expected = sent("max(abs(v))", run_dir=tmp_path)[1].elements
    for options in ({"run_dir": tmp_path}, {"collect": True}, {"run": by_hand}):
        np.testing.assert_array_equal(sent("max(abs(v))", **options)[1].elements, expected)


def test_a_limit_on_a_worst_case_is_a_limit_on_each_element():
    limits = {"f": (-5, None), "w": (None, 9)}
    _, measured = sent("min(v)", output="w", constraints=limits)
    assert measured.constraints[0].tolist() == [1, -6, -2] and measured.elements is None
    assert (measured.lower.tolist(), measured.upper.tolist()) == (
        [-5, -5, -np.inf],
        [np.inf, np.inf, 9],
    )
    _, measured = sent("min(v)", output="w", constraints={"f": (None, 5)})
    assert measured.constraints[0].tolist() == [-6]


SCALARS = st.recursive(
    st.sampled_from(["a", "w", "max(v)", "min(v)", "max(some)", "min(some)", "max(g)", "0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["max({}, {})", "min({}, {})", "abs({})", "-{}", "({} - {})"]),
        inner,
        inner,
    ),
    max_leaves=6,
)


@settings(max_examples=80)
@given(SCALARS, st.sampled_from(["min", "max"]), st.integers(0, 99))
def test_the_elements_agree_with_the_verdict_even_if_a_vector_changes_its_length(
    formula, direction, seed
):
    points, sign = (
        np.random.default_rng(seed).uniform(-1, 1.9, (6, 2)),
        1 - 2 * (direction == "max"),
    )
    _, measured = sent(formula, points=points, output={"f": direction})
    if measured.elements is not None:
        assert measured.elements.max(axis=1).tolist() == measured.values.tolist()
    if "w" in formula or "(v" in formula:  # a formula of variables alone is a known constraint
        limit = (None, 0.3) if sign > 0 else (0.3, None)
        _, limited = sent(formula, points=points, output="w", constraints={"f": limit})
        inside = (limited.lower <= limited.constraints) & (limited.constraints <= limited.upper)
        assert inside.all(axis=1).tolist() == (measured.values <= sign * 0.3).tolist()
