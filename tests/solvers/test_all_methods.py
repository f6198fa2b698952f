"""What the papers do not cover: awkward problems, and bad options."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from published import bowl, minimize

from paropt import DQMP, GCDVSBI, PSCDM, Integer, StochasticApproximation
from paropt.errors import InputError
from paropt.solvers._points import LookAhead

SOLVERS = {
    "gcdvsbi": GCDVSBI(later_decay=1.5),
    "pscdm": PSCDM(population=20, patience=20),
    "pscdm-center": PSCDM("center", "full", population=20, patience=20),
    "dqmp": DQMP(population=2, tolerance=1e-3),
    "dqmp-pruning": DQMP(population=3, lipschitz=20, tolerance=1e-3),
    "fd": StochasticApproximation("coordinates", iterations=100),
    "rd": StochasticApproximation("random", iterations=100),
    "rd-halton": StochasticApproximation("halton", iterations=100),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=list(SOLVERS))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@every_solver
def test_one_variable(solver):
    assert minimize(bowl, [(-5, 5)], solver).fun < 1e-4


@every_solver
def test_from_one_corner_to_the_opposite_one(solver):
    assert minimize(lambda x: x.sum(axis=1), [(0, 1)] * 2, solver, x0=[1, 1]).fun < 1e-4


@every_solver
@pytest.mark.parametrize("scale", [1e30, 1e300])
def test_huge_values(solver, scale):
    assert minimize(lambda x: scale * bowl(x), [(-5, 5)] * 2, solver).fun < 1e-4 * scale


@every_solver
def test_a_huge_constant_ends_by_the_solver_s_own_rule(solver):
    assert minimize(lambda x: np.full(len(x), 1e30), [(0, 1)], solver).status == "converged"


@every_solver
def test_a_start_whose_every_neighbour_fails(solver):
    def objective(points):
        return np.where(points.sum(axis=1) >= 0, np.nan, bowl(points + 2))

    result = minimize(objective, [(-5, 5)] * 2, solver, x0=[5, 5], width=3)
    assert result.failures > 0
    assert result.fun < 1e-4


@every_solver
def test_a_start_on_the_edge_of_failure(solver):
    def objective(points):
        return np.where(points[:, 0] > 0, np.nan, bowl(points + 2))

    assert minimize(objective, [(-5, 5)] * 2, solver, x0=[0, 0]).fun < 1e-4


@every_solver
def test_integers_with_a_gentle_slope(solver):
    def objective(p):
        return 0.01 * ((p["m"] - 17) ** 2 + (p["n"] + 3) ** 2)

    bounds = {"m": Integer(0, 20), "n": Integer(-3, 3)}
    assert minimize(objective, bounds, solver, vectorized=False).params == {"m": 17, "n": -3}


@every_solver
def test_an_integer_beside_a_real(solver):
    def objective(p):
        return (p["n"] - 2) ** 2 + (p["x"] - 0.3) ** 2

    result = minimize(objective, {"n": Integer(-3, 3), "x": (-3, 3)}, solver, vectorized=False)
    assert result.fun < 1e-3


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (GCDVSBI, "first_decay", 1),
        (GCDVSBI, "initial_step", 1e-6),
        (GCDVSBI, "min_step", float("nan")),
        (GCDVSBI, "max_runs", 2.5),
        (PSCDM, "anchor", "centre"),
        (PSCDM, "coordinates", ["full"]),
        (PSCDM, "population", "500"),
        (PSCDM, "subpopulation", 501),
        (PSCDM, "block", True),
        (DQMP, "population", 0),
        (DQMP, "radius", [1, -1]),
        (DQMP, "radius", float("inf")),
        (DQMP, "lipschitz", 0),
        (StochasticApproximation, "directions", "sobol"),
        (StochasticApproximation, "iterations", float("inf")),
        (StochasticApproximation, "a", []),
        (StochasticApproximation, "averaging", "all"),
    ],
)
def test_a_bad_option_is_named(kind, name, value):
    with pytest.raises(InputError, match=name):
        kind(**{name: value})


def test_options_may_be_written_as_in_a_study_file():
    assert DQMP(radius=[1, 2], lipschitz=20) == DQMP(radius=np.array([1.0, 2.0]), lipschitz=20.0)
    result = minimize(bowl, [(-5, 5)] * 2, StochasticApproximation(iterations=1e1, a=1, c=[1, 2]))
    assert result.nit == 10


def test_a_list_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="one for each variable"):
        minimize(bowl, [(-5, 5)] * 2, DQMP(radius=[1, 2, 3]))


@given(st.lists(st.integers(0, 9), min_size=1), st.integers(1, 20))
def test_look_ahead_asks_for_each_point_once_and_in_full_rounds(sizes, width):
    points = np.arange(sum(sizes), dtype=float)[:, np.newaxis]
    batches = np.split(points, np.cumsum(sizes)[:-1])
    ahead, asked = LookAhead(batches, width), []
    for batch in batches:
        search = ahead.next()
        with pytest.raises(StopIteration) as end:
            asked.append(next(search))
            search.send(-asked[-1][:, 0])
        np.testing.assert_array_equal(end.value.value[0], batch)
        np.testing.assert_array_equal(end.value.value[1], -batch[:, 0])
    assert sum(map(len, asked)) == len(points)
    assert all(len(request) % width == 0 for request in asked[:-1])
