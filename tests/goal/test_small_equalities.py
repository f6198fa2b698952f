"""The default tolerance of an equality at zero follows the size of its output."""

import numpy as np
import pytest
from core_helpers import assert_same, serial
from scipy.optimize import NonlinearConstraint
from shuffled import Shuffled

import paropt
from paropt.protocol import Fork

VOLUME = 1e-6
NAME = "constraints[0]"


def surface(x):
    return 2 * (x[0] * x[1] + x[1] * x[2] + x[0] * x[2])


def excess(x):
    return x[0] * x[1] * x[2] - VOLUME


def box(x):
    return {"surface": surface(x), "g": excess(x), "both": [excess(x), x[0] / (x[1] + 1e-9) - 1]}


def of_names(p):
    return surface(list(p.values()))


EQ = {"type": "eq", "fun": excess}
KNOWN = NonlinearConstraint(excess, 0, 0, keep_feasible=True)


def tolerance(result, name=NAME):
    return result.goal.limits[name].edges[1]


def shrinking(problem, rng):
    """Two strands sample ever nearer to the best point, in steps of the solver itself."""

    def strand(centre, radius):
        points = np.clip(centre + radius * rng.normal(size=(4, 3)), problem.lower, problem.upper)
        return min(zip((yield points), map(tuple, points), strict=True))

    best = ((yield problem.x0[None])[0], tuple(problem.x0))
    for radius in 0.003 * 0.7 ** np.arange(25):
        best = min(best, *(yield Fork([strand(np.array(best[1]), radius) for _ in range(2)])))


SAMPLED = {"solver": shrinking, "x0": [0.01] * 3, "constraints": EQ, "width": 8, "seed": 1}


@pytest.mark.filterwarnings("ignore:The start breaks")
@pytest.mark.parametrize(
    ("bounds", "x0", "constraint"),
    [
        ((1e-3, 1), None, EQ),
        ((1e-4, 0.1), [0.02, 0.01, 0.005], NonlinearConstraint(excess, 0, 0)),  # feasible
        ((0, 1), None, EQ),
        ((0, 1), [0.05, 0.02, 0.03], KNOWN),
    ],
)
def test_the_least_box_of_a_millilitre_is_a_cube(bounds, x0, constraint):
    result = serial(surface, [bounds] * 3, x0=x0, constraints=constraint, width=8, max_evals=500)
    assert result.feasible
    assert result.repeatable
    assert result.x.prod() == pytest.approx(VOLUME, rel=1e-3)
    assert result.x == pytest.approx([0.01] * 3, rel=1e-2)


def test_a_known_formula_is_sized():
    goal = {"formulas": {"g": "a * b * c - 1e-6"}, "constraints": {"g": (0, 0)}}
    result = serial(of_names, dict.fromkeys("abc", (1e-3, 1)), width=8, max_evals=300, **goal)
    assert result.x.prod() == pytest.approx(VOLUME, rel=1e-3)


def test_each_element_of_an_output_has_its_own_size():
    goal = {"output": "surface", "constraints": {"both": (0, 0)}}
    result = serial(box, [(1e-3, 1)] * 3, width=8, max_evals=400, **goal)
    small, ordinary = tolerance(result, "both")
    assert small < 1e-9
    assert ordinary == 1e-6


@pytest.mark.parametrize(
    ("centre", "function"),
    [
        (1.0, lambda x: x.sum()),  # the solution is x = 0
        (0.0, lambda x: np.sin(x[0]) + x[1]),
        (0.0, lambda x: float(f"{x[0] + 2 * x[1]:.6g}") - 1),
        (0.0, lambda x: (x.sum() - 1) ** 2),  # it has no slope where it holds
        (0.3, lambda x: (x[0] + x[1]) - x[0] - x[1] + 1e-17),  # nothing but rounding
    ],
)
def test_an_ordinary_equality_keeps_its_tolerance(centre, function):
    given = {"constraints": {"type": "eq", "fun": function}, "width": 8, "max_evals": 200}
    result = serial(lambda x: ((x - centre) ** 2).sum(), [(-2, 3)] * 2, **given)
    assert result.feasible
    assert tolerance(result) == 1e-6


def test_a_given_tolerance_is_never_changed():
    goal = {"output": "surface", "constraints": {"g": paropt.Limit(0, 0, 1e-6)}}
    result = serial(box, [(0, 1)] * 3, **SAMPLED | goal)
    assert tolerance(result, "g") == 1e-6
    assert result.x.prod() < VOLUME / 2


def test_a_target_is_not_reached_by_the_loose_tolerance():
    result = serial(surface, [(0, 1)] * 3, **SAMPLED, target=1e-4)
    assert result.status != "target"
    assert result.x.prod() == pytest.approx(VOLUME, rel=1e-3)


def test_any_workers_a_resume_and_load_agree(tmp_path):
    whole = serial(surface, [(0, 1)] * 3, **SAMPLED)
    assert tolerance(whole) < 1e-9
    assert_same(
        whole, paropt.minimize(surface, [(0, 1)] * 3, **SAMPLED, backend=Shuffled(5), workers=5)
    )
    serial(surface, [(0, 1)] * 3, **SAMPLED, run_dir=tmp_path / "whole")
    lines = (tmp_path / "whole/journal.jsonl").read_text().splitlines(keepends=True)
    restart = next(i for i, line in enumerate(lines) if '"restart"' in line)
    for kept in (restart - 3, restart, restart + 1, restart + 30, len(lines)):
        (folder := tmp_path / str(kept)).mkdir()
        (folder / "journal.jsonl").write_text("".join(lines[:kept]))
        resumed = serial(surface, [(0, 1)] * 3, **SAMPLED, run_dir=folder)
        for result in (resumed, paropt.load(folder)):
            assert_same(whole, result)
            assert (tolerance(result), result.rounds) == (tolerance(whole), whole.rounds)
            assert result.repeatable


def test_a_changed_goal_forgets_the_size(tmp_path):
    def run(formula):
        goal = {"output": "surface", "formulas": {"h": formula}, "constraints": {"h": (0, 0)}}
        return serial(box, [(0, 1)] * 3, **SAMPLED | goal, run_dir=tmp_path)

    assert tolerance(run("g"), "h") < 1e-9
    with pytest.warns(UserWarning, match="goal has changed"):
        assert tolerance(run("1e6 * g"), "h") == 1e-6
    assert tolerance(paropt.load(tmp_path), "h") == 1e-6
