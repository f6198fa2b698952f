"""auto on problems whose fronts are known."""

import itertools

import moocore
import numpy as np
import pytest
from auto_driver import QUIET

import paropt

pytestmark = pytest.mark.usefixtures("seed")

BOX = [(-2, 3)] * 3


def solve(function, bounds, max_evals, width=8, output=("a", "b"), **options):
    result = paropt.minimize(
        function, bounds, output=list(output), max_evals=max_evals, width=width, **QUIET | options
    )
    return result, np.array([[point.outputs[name] for name in output] for point in result.front])


def bowls(x):
    """Its front is sqrt(a) + sqrt(b) = 1."""
    return {"a": np.mean(x**2), "b": np.mean((x - 1) ** 2)}


def covered(objectives):
    """The share of the hypervolume of the bowls' front."""
    return moocore.hypervolume(objectives, ref=[1, 1]) / (5 / 6)


@pytest.mark.parametrize(("width", "points"), [(1, 130), (8, 160), (64, 384)])
def test_a_front_is_found_in_few_rounds_with_sharp_ends(width, points):
    result, found = solve(bowls, BOX, points, width)
    assert covered(found) > 0.98
    assert found.min(axis=0).max() < 1e-5
    assert result.rounds <= points // width + 1


def test_units_do_not_count():
    def scaled(x):
        outputs = bowls(x / [1e-6, 1, 1e5])
        return {"a": 1e9 * (outputs["a"] + 3), "b": 1e-9 * outputs["b"]}

    _, found = solve(scaled, [(-2e-6, 3e-6), (-2, 3), (-2e5, 3e5)], 160)
    assert covered(found / [1e9, 1e-9] - [3, 0]) > 0.98


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_concave_front_is_reached_all_over(count):
    names = "abcd"[:count]

    def sphere(x):
        direction = x[:count] + 1e-3
        radius = 1 + np.sum((x[count:] - 0.3) ** 2)
        return dict(zip(names, radius * direction / np.linalg.norm(direction), strict=True))

    _, found = solve(sphere, [(0, 1)] * (count + 2), 80 * count, output=names)
    radii = np.linalg.norm(found, axis=1)
    # With more objectives, a point is beaten less easily, and stays on the front for longer.
    # The search spends its points on hypervolume, and so more on gaps than on the last per cent.
    assert np.quantile(radii, 0.25) < (1.015 if count == 2 else 1.03)
    directions = np.abs(np.random.default_rng(0).normal(size=(100, count)))
    cosines = directions @ (found / radii[:, None]).T / np.linalg.norm(directions, axis=1)[:, None]
    assert cosines.max(axis=1).min() > 0.93


def on_the_arc(found):
    """Of the unit circle, from axis to axis."""
    assert np.median(np.abs(np.linalg.norm(found, axis=1) - 1)) < 5e-3
    assert moocore.hypervolume(found, ref=[1, 1]) > 0.88 * (1 - np.pi / 4)


@pytest.mark.parametrize("limit", [(1, None), paropt.Limit(1, 1, tolerance=1e-4)])
def test_a_front_that_lies_on_a_limit(limit):
    def plane(x):
        return {"a": x[0], "b": x[1], "radius": np.hypot(*x)}

    on_the_arc(solve(plane, [(0, 1.5)] * 2, 200, constraints={"radius": limit})[1])


def test_a_known_constraint_is_never_broken():
    from scipy.optimize import NonlinearConstraint

    def plane(x):
        assert x @ x >= 1
        return {"a": x[0], "b": x[1]}

    ring = NonlinearConstraint(lambda x: x @ x, 1, np.inf, keep_feasible=True)
    result, found = solve(plane, [(0, 1.5)] * 2, 120, constraints=ring)
    assert result.failures == 0
    on_the_arc(found)


def test_a_region_that_fails_is_avoided():
    def partly(x):
        return bowls(x) if x[0] < 0.6 or x[1] < 0.3 else {"a": np.nan, "b": np.nan}

    result, found = solve(partly, BOX, 240)
    assert covered(found) > 0.9
    assert result.failures < 0.35 * result.nfev


def test_each_name_gets_its_own_stretch_of_the_front():
    designs = {"light": (0.0, 0.4, -1.0), "poor": (0.5, 0.5, 0.0), "stiff": (0.4, 0.0, 1.5)}

    def rod(p):
        a, b, best = p["design"]
        off = 3 * (p["y"] - best) ** 2 + (p["size"] - 4) ** 2
        return {"a": a + p["x"] ** 2 + off, "b": b + (1 - p["x"]) ** 2 + off}

    bounds = {"x": (0, 1), "y": (-2, 2), "size": paropt.Choice([1, 2, 4, 8])}
    result, found = solve(rod, bounds | {"design": paropt.Choice(designs)}, 280)
    names = [name for name, _ in itertools.groupby(p.params["design"] for p in result.front)]
    assert (names[0], names[-1]) == ("light", "stiff")
    assert found.min(axis=0).max() < 1e-2


def test_a_small_discrete_space_gives_its_exact_front():
    table = np.random.default_rng(0).random((4, 5, 2))
    bounds = [paropt.Choice(dict(zip("abcd", range(4), strict=True))), paropt.Integer(0, 4)]
    result, found = solve(lambda x: dict(zip("ab", table[*map(int, x)], strict=True)), bounds, 100)
    assert result.nfev == 20
    assert sorted(found.tolist()) == sorted(moocore.filter_dominated(table.reshape(-1, 2)).tolist())


def test_all_pieces_of_a_broken_front_are_found():
    def waves(x):
        return {"a": x[0], "b": np.sum((x[1:] - 0.2) ** 2) - x[0] + 0.4 * np.sin(20 * x[0])}

    _, found = solve(waves, [(0, 1)] * 6, 320)
    for trough in np.pi * np.array([1.5, 3.5, 5.5]) / 20:
        assert (found < [trough + 0.02, -trough - 0.37]).all(axis=1).any()


@pytest.mark.parametrize("second", [lambda a: 2 * a, lambda a: 7.0])
def test_objectives_that_do_not_conflict_give_the_one_minimum(second):
    _, found = solve(lambda x: {"a": x @ x, "b": second(x @ x)}, BOX, 120)
    assert found.shape == (1, 2)
    assert found[0, 0] < 1e-5


def test_a_warm_start_goes_on_from_the_whole_front(tmp_path):
    (tmp_path / "old.csv").write_text("x0,x1,x2\n" + "".join(f"{t},{t},{t}\n" for t in (0, 0.5, 1)))
    _, found = solve(bowls, [(-50, 70)] * 3, 80, warm_start=tmp_path / "old.csv")
    assert covered(found) > 0.93


def test_results_may_come_in_any_order_and_no_worker_waits(seed):
    run = paropt.AskTell(
        BOX, output=["a", "b"], width=6, asynchronous=True, seed=seed, max_evals=999
    )
    rng, out, idle = np.random.default_rng(0), [], 0
    for _ in range(180):
        out += run.ask()
        idle += 6 - len(out)
        trial = out.pop(rng.integers(len(out)))
        run.tell(trial, bowls(trial.x))
    assert idle < 20
    assert covered([[p.outputs["a"], p.outputs["b"]] for p in run.result().front]) > 0.97
