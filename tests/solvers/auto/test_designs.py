"""Designs, through ``minimize``."""

import zlib

import numpy as np
import pytest
from auto_driver import QUIET
from scipy.optimize import LinearConstraint, NonlinearConstraint

import paropt
from benchmarks.designs.problems import ten_bar_truss
from benchmarks.designs.trial import rounded
from paropt.solvers.auto import Auto

pytestmark = pytest.mark.usefixtures("seed")

TRUSS = {"displacement": (-2, 2), "stress": (-25e3, 25e3)}
SLOPE = np.array([0.5, 0.4, 0.3, -0.2])
LOWEST = -np.linalg.norm(SLOPE)
"""Of ``SLOPE @ x`` in the unit ball."""


def solve(function, bounds, constraints, rounds, width=8, **options):
    options = {**QUIET, "output": "f", **options}
    return paropt.minimize(
        function, bounds, constraints=constraints, width=width, max_evals=rounds * width, **options
    )


def ball(x):
    return {"f": SLOPE @ x, "size": x @ x}


def in_ball(function=ball, rounds=16, limit=(None, 1), **options):
    options = {"x0": [1.5, -1, 0.3, 1], **options}
    return solve(function, [(-2, 2)] * 4, {"size": limit}, rounds, **options)


@pytest.mark.parametrize(("target", "rounds"), [(5080, 30), (5061.5, 100)])
def test_the_ten_bar_truss_with_seven_digits(target, rounds):
    def printed(x):
        return {name: rounded(np.array(y), 7)[()] for name, y in ten_bar_truss(x).items()}

    result = solve(printed, [(0.1, 35)] * 10, TRUSS, rounds, 12, output="mass", target=target)
    assert result.feasible
    assert 5060.85 < result.fun <= target


def test_the_ten_bar_truss_on_a_grid():
    areas = [paropt.Choice([0.1, *np.arange(1, 71) / 2])] * 10
    result = solve(
        ten_bar_truss, areas, TRUSS, 40, 12, output="mass", target=5120
    )  # 1 % above the best known
    assert result.feasible
    assert 5060.85 < result.fun <= 5120


def test_the_radius_and_length_of_a_vessel_follow_its_plates():
    def vessel(x):
        shell, head, radius, length = x
        cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return {
            "f": cost + shell**2 * (3.1661 * length + 19.84 * radius),
            "walls": np.array([shell - 0.0193 * radius, head - 0.00954 * radius]),
            "volume": np.pi * radius**2 * (length + 4 / 3 * radius),
        }

    bounds = [paropt.Real(0.0625, 6.1875, step=0.0625)] * 2 + [(10, 200)] * 2
    limits = {"walls": (0, None), "volume": (1296000, None)}
    result = solve(vessel, bounds, limits, 16, target=6059.72)
    assert result.fun == pytest.approx(6059.714, abs=0.01)


@pytest.mark.parametrize(("width", "rounds"), [(1, 70), (8, 16), (32, 12)])
@pytest.mark.parametrize("limit", [(None, 1), (1, 1)])
def test_a_bent_limit_is_reached_from_outside(limit, width, rounds):
    result = in_ball(limit=limit, width=width, rounds=rounds)
    assert result.feasible
    assert result.success
    assert result.fun == pytest.approx(LOWEST, rel=1e-6)


def test_thousands_of_repeated_limits_in_any_units_cost_no_rounds():
    units = np.geomspace(1e-12, 1e12, 2000)
    result = in_ball(
        lambda x: {"f": 1e-15 * SLOPE @ x, "size": units * (x @ x - 1)}, limit=(None, 0)
    )
    assert result.success
    assert result.fun / 1e-15 == pytest.approx(LOWEST, rel=1e-6)


def scatter(x):
    return np.random.default_rng(zlib.crc32(x.tobytes()))


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda y, x: float(f"{y:.4g}"), 2e-3),
        (lambda y, x: float(np.float32(y)), 1e-5),
        (lambda y, x: y + 1e-4 * scatter(x).normal(), 2e-3),
        (lambda y, x: np.nan if scatter(x).random() < 0.15 else y, 1e-6),
    ],
    ids=["four digits", "single precision", "noise", "failures"],
)
def test_spoilt_outputs(spoil, error):
    result = in_ball(lambda x: {name: spoil(y, x) for name, y in ball(x).items()}, rounds=24)
    assert SLOPE @ result.x == pytest.approx(LOWEST, rel=error)


def test_a_limit_on_a_maximum_is_as_quick_as_one_on_its_elements():
    def cube(x):
        return {"f": SLOPE @ x, "sides": x}

    result = in_ball(cube, rounds=8, formulas={"size": "max(abs(sides))"})
    assert result.fun == pytest.approx(-1.4)


def test_a_maximum_whose_elements_are_hidden_is_followed_too():
    def cube(x):
        return {"f": SLOPE @ x, "size": np.abs(x).max()}

    assert in_ball(cube, rounds=60, target=-1.399).fun <= -1.399


def test_a_worst_case_takes_as_few_rounds_as_with_a_bound_variable(seed):
    centres = np.random.default_rng(seed).uniform(-1, 1, (7, 4))

    def drags(x):
        return np.sum((x - centres) ** 2, axis=1) + np.sin(x).sum()

    by_hand = {"function": lambda x: {"f": x[4], "over": drags(x[:4]) - x[4]}}
    by_hand |= {"bounds": [(-2, 3)] * 4 + [(-5, 30)], "constraints": {"over": (None, 0)}}
    target = solve(**by_hand, rounds=30).fun + 1e-6
    options = {"rounds": 30, "target": target}
    worst = solve(
        lambda x: {"drag": drags(x)}, [(-2, 3)] * 4, None, formulas={"f": "max(drag)"}, **options
    )
    assert worst.status == "target"
    assert worst.rounds <= solve(**by_hand, **options).rounds + 2


def test_a_huge_number_in_the_place_of_a_failure_spoils_no_model():
    def marked(x):
        return ball(x) if x[0] > -0.75 else {"f": 1e30, "size": 1e30}

    assert in_ball(marked, rounds=30).fun == pytest.approx(LOWEST, rel=1e-6)


def test_no_success_where_failures_and_not_limits_stop_the_search():
    def cliff(x):
        return ball(x) if SLOPE @ x > LOWEST / 2 else {"f": np.nan, "size": np.nan}

    result = in_ball(cliff, rounds=30, x0=[0.1, 0, 0, 0])
    assert result.fun < 0.45 * LOWEST
    assert not result.success


def test_limits_that_no_point_meets_leave_the_least_violation():
    result = in_ball(lambda x: {"f": SLOPE @ x, "size": 2 + x @ x}, rounds=12)
    assert result.status == "infeasible"
    assert result.outputs["size"] < 2.01


@pytest.mark.parametrize(
    "known",
    [
        NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True),
        NonlinearConstraint(lambda x: x @ x, 1, 1, keep_feasible=True),
        LinearConstraint(SLOPE, -LOWEST, -LOWEST, keep_feasible=True),
    ],
)
def test_known_limits_are_followed_with_every_slot_in_use(known):
    goal, calls = -2 * SLOPE / LOWEST, []

    def distance(x):
        calls.append(x.copy())
        return np.sum((x - goal) ** 2)

    x0 = [-LOWEST / SLOPE[0], 0, 0, 0] if isinstance(known, LinearConstraint) else [1, 0, 0, 0]
    result = solve(distance, [(-2, 2)] * 4, known, 12, x0=x0, output=None)
    assert result.fun == pytest.approx(1, rel=1e-5)
    assert result.success
    assert result.rounds <= 13
    values = np.array([known.A @ x if hasattr(known, "A") else known.fun(x) for x in calls])
    assert (known.lb - 2e-6 <= values).all()
    assert (values <= known.ub + 2e-6).all()


@pytest.mark.parametrize(
    ("bounds", "x0"), [((-1e20, 1e20), None), ((0, None), [1e-9, 1]), ((1e-9, 1e9, "log"), None)]
)
def test_bounds_and_starts_that_tell_nothing_of_the_sizes(bounds, x0):
    def bowl(x):
        return {"f": np.sum((x - [3, 4]) ** 2), "sum": x.sum()}

    bounds = paropt.Real(*bounds[:2], log=True) if "log" in bounds else bounds
    result = solve(bowl, [bounds] * 2, {"sum": (None, 5)}, 40, x0=x0, target=2 + 1e-6)
    assert result.x == pytest.approx([2, 3], abs=5e-3)  # The target allows that, along the limit.


def test_many_variables():
    loads = np.arange(1.0, 65)

    def beam(x):
        return {"f": x.sum(), "sag": np.sum(loads / x**3)}

    best = np.sum(loads**0.25) ** (4 / 3) / 10
    result = solve(beam, [(0.1, 10)] * 64, {"sag": (None, 1000)}, 24, 80, target=1.01 * best)
    assert best <= result.fun <= 1.01 * best


def test_a_tolerance_ends_the_run():
    result = in_ball(rounds=100, solver=Auto(tolerance=1e-4))
    assert result.success
    assert result.rounds < 16
    assert result.fun == pytest.approx(LOWEST, abs=1e-4)


def test_without_waiting():
    assert in_ball(rounds=20, asynchronous=True).fun == pytest.approx(LOWEST, rel=1e-6)


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize(
    "shape", [lambda y: 1e140 * y, lambda y: np.exp(30 * y), np.round, lambda y: 0 * y]
)
def test_huge_or_flat_outputs_break_nothing(shape, is_fit):
    def outputs(x):
        y = shape(np.array([x[0] - x[1] - 1, x[1] + x[2] / 2, x[2] - x[0]]))
        return {"f": y if is_fit else y[0] + y[1] * y[1], "sum": x.sum()}

    bounds = [(-2, 3), paropt.Choice([1, 2.5, 7]), paropt.Integer(-5, 5)]
    options = {"output": "f", "width": 4, "max_evals": 40, **QUIET}
    run = paropt.least_squares if is_fit else paropt.minimize
    result = run(outputs, bounds, constraints={"sum": (None, 4)}, **options)
    assert result.nfev == 40
    assert result.feasible


def test_a_known_limit_gets_no_model_at_a_point_that_rounding_has_changed():
    """A search that resumes at a stored point sees that point a last digit off."""
    result = solve(
        lambda p: {"f": p["a"] + p["b"], "v": p["a"] * p["b"] - 1e-6},
        {"a": (1e-4, 1), "b": (1e-4, 1)},
        {"v": (0, 0), "s": (None, -1e-4)},
        rounds=60,
        width=1,
        formulas={"s": "a - 2 * b"},
        seed=1,
    )
    assert result.feasible
    assert result.fun == pytest.approx(2e-3, rel=1e-3)


def test_an_output_that_equals_a_known_limit_is_still_modelled():
    def slope(p):
        return {"f": (p["a"] - 1) ** 2 + p["b"] ** 2, "copy": p["a"] - p["b"]}

    limits = {"copy": (None, 0), "s": (None, 0)}
    result = solve(slope, {"a": (-1, 2), "b": (0, 3)}, limits, rounds=6, formulas={"s": "a - b"})
    assert result.fun == pytest.approx(0.5, rel=1e-5)


def test_the_models_work_although_the_first_round_only_fails_or_breaks_a_known_limit():
    def fragile(p):
        if p["a"] < 0.7:
            raise ValueError("diverged")
        return {"f": (p["a"] - 0.8) ** 2 + (p["b"] - 0.3) ** 2 + p["m"]["w"], "g": p["a"] + p["b"]}

    kinds = paropt.Choice({"x": {"w": 1.0}, "y": {"w": 0.0}, "z": {"w": 5.0}})
    bounds, limits = {"a": (0, 1), "b": (0, 1), "m": kinds}, {"k": (None, 2), "g": (None, 1)}
    result = solve(fragile, bounds, limits, rounds=15, width=4, formulas={"k": "m.w"}, seed=3)
    assert result.fun == pytest.approx(0.005, rel=1e-4)


def test_an_asynchronous_fit_whose_first_answer_is_outside_a_known_limit():
    def line(p):
        return {"r": p["a"] + p["b"] * np.arange(4) - 1}

    result = paropt.least_squares(
        line,
        {"a": (0, 1), "b": paropt.Real(1e-4, 1, log=True)},
        output="r",
        formulas={"s": "a * a + b * b - 1"},
        constraints={"s": (0, 0)},
        **{**QUIET, "seed": 10, "max_evals": 40, "width": 8, "asynchronous": True},
    )
    assert result.feasible
    assert result.fun < 1e-4
