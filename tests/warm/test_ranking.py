"""Earlier points are ranked by the goal of the new run, and matched to its variables."""

import warnings

import numpy as np
import pytest
from everyday import command, run, visiting

import paropt
from paropt.goal import Fit
from paropt.goal.arguments import read_goal
from paropt.solvers.registry import as_solver
from paropt.space.bounds import read_space
from paropt.warm import warm_started

LINE = {"x": (0, 10)}
METALS = ["steel", "=1+1", "1.4301", "Steel"]
pytestmark = pytest.mark.filterwarnings("error::paropt.ParoptWarning")


def measure(p):
    x = p["x"]
    return {"mass": x, "sag": (x - 6) ** 2, "u": [x, -2 * x]}


def tried(source, bounds=LINE, width=2, **goal):
    """The first batch, as results would show it."""
    space = read_space(bounds)
    solver = warm_started(as_solver("auto"), source, space, read_goal(space, **goal)[0])
    points = space.to_user(next(solver.search(space.problem(width, False), None)).points)
    return [value for x in points for value in space.params(x).values()]


def saved(folder, objective, bounds, points, **options):
    run(objective, bounds, solver=visiting(*points), run_dir=folder / "run", **options)
    command("export", folder / "run", "-o", folder / "run.csv")
    return folder / "run", folder / "run.csv"


@pytest.fixture(scope="module", params=["folder", "export"])
def earlier(request, tmp_path_factory):
    points = [[x] for x in range(11)]
    both = saved(tmp_path_factory.mktemp("earlier"), measure, LINE, points, output="mass")
    return both[request.param == "export"]


@pytest.fixture
def sheet(tmp_path):
    def save(text):
        (tmp_path / "points.csv").write_text(text)
        return tmp_path / "points.csv"

    return save


@pytest.mark.parametrize(
    ("goal", "best"),
    [
        ({"output": "mass", "constraints": {"sag": (None, 4)}}, [4, 5]),
        ({"output": "mass", "maximize": True, "constraints": {"u": (-7, 7)}}, [3, 2]),
        ({"output": "mass", "constraints": {"mass": (20, None)}}, [10, 9]),
        ({"output": "cost", "formulas": {"cost": "abs(u[1] + 2 * 7.2) + 0 * x"}}, [7, 8]),
        ({"output": "u", "least_squares": True, "constraints": {"mass": (2, None)}}, [2, 3]),
        ({"fits": [Fit("u", np.array([np.nan, -16.4]))]}, [8, 9]),
    ],
)
def test_the_new_goal_ranks_the_old_outputs(earlier, goal, best):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*was minimized")
        assert tried(earlier, **goal) == best


def test_a_front_starts_from_all_of_its_points_and_its_ends_first(earlier):
    points = tried(earlier, output=["mass", "sag"], constraints={"mass": (1, None)})
    assert points[:2] == [1, 6] and sorted(points) == [1, 2, 3, 4, 5, 6]


def test_a_warm_started_front_keeps_the_earlier_one(earlier):
    options = {"output": ["mass", "sag"], "solver": "auto", "max_evals": 7}
    result = run(measure, LINE, warm_start=earlier, **options)
    assert [point.x[0] for point in result.front] == list(range(7))


def test_what_the_points_lack_is_left_aside_and_named(earlier):
    with pytest.warns(paropt.ParoptWarning, match="no values that suit 'heat'"):
        limits = {"heat": (0, 1), "sag": (None, 1)}
        assert tried(earlier, output="mass", constraints=limits) == [5, 6]


def test_data_of_another_length_leave_the_points_their_own_value(earlier):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*'u', so its points are ranked by their own value")
        assert tried(earlier, fits=[Fit("u", np.zeros(3))]) == [0, 1]


def test_a_sheet_may_hold_a_formulas_value_and_gaps(sheet):
    path = sheet("x,Mass (kg),peak\n1,1,9\n2,2,\n3,3,1\n4,,\n5,4,#DIV/0!\n")
    goal = {"formulas": {"peak": "max(u)"}, "constraints": {"peak": (None, 2)}}
    assert tried(path, width=9, output="mass", **goal) == [3, 1, 2, 4]


def test_choices_go_by_name_when_their_list_has_changed(tmp_path):
    bounds = {"m": paropt.Choice([*METALS, "lead"])}
    for source in saved(tmp_path, lambda p: len(p["m"]), bounds, [[i] for i in range(5)]):
        with pytest.warns(paropt.ParoptWarning, match="1 of 5.*'m' = 'lead', which is none of"):
            found = tried(source, {"m": paropt.Choice(METALS[::-1])}, width=9)
        assert found == ["=1+1", "steel", "Steel", "1.4301"]


def test_choices_as_people_type_them(sheet):
    bounds = {"m": paropt.Choice({"Cast iron": 1, "1.4301": 2}), "x": (0, 1)}
    assert tried(sheet("m;x\ncast_iron;0,5\n1,4301;1\n"), bounds) == ["Cast iron", 0.5, "1.4301", 1]


def test_a_grid_and_a_catalogue_take_the_nearest_size(sheet):
    bounds = {"w": paropt.Real(0, 1, step=0.1), "d": paropt.Choice([6, 8, 12])}
    path = sheet("w,d\n0.30000000000000004,8.000000000000002\n0.77,10.5\n0.31,7.5\n")
    assert tried(path, bounds) == [0.3, 8, 0.8, 12]


def test_points_outside_a_known_constraint_are_not_evaluated(sheet):
    known = {"type": "ineq", "fun": lambda p: p["x"] - 5, "keep_feasible": True}
    with pytest.warns(paropt.ParoptWarning, match="no values that suit"):
        result = run(measure, LINE, output="mass", constraints=known, solver="auto", max_evals=4,
                     warm_start=sheet("x,mass\n1,1\n7,7\n"))  # fmt: skip
    assert result.history.x[0] == 7 and result.history.x.min() >= 5


def test_a_changed_goal_resumes_and_evaluates_nothing_twice(earlier, tmp_path):
    def go(limit, max_evals):
        options = {"output": "mass", "constraints": {"sag": (None, limit)}, "solver": "auto"}
        return run(
            measure, LINE, warm_start=earlier, run_dir=tmp_path, max_evals=max_evals, **options
        )

    before = go(4, 8)
    with pytest.warns(paropt.ParoptWarning, match="goal has changed"):
        go(1, 12)
    after = go(1, 16)
    assert after.nfev == len(np.unique(after.history.x)) == 16
    assert set(before.history.start) <= set(after.history.start)


def test_the_digest_is_that_of_format_1(sheet):
    """Stored runs have it in their solver's name."""
    space = read_space({"x": paropt.Real(1, 10, log=True), "n": paropt.Integer(0, 3)})
    path = sheet("x,n,fun\n2,1,5\n1,3,4\n1,2,\n")
    solver = warm_started(as_solver("auto"), path, space, read_goal(space)[0])
    assert solver.__name__ == "auto (warm start 57f999fd)"
