"""P-S-CDM matches the papers' counts, in all variants and at any width."""

import itertools

import numpy as np
import pytest
from published import bowl, minimize, solve

from paropt import PSCDM, problems
from paropt.solvers import pscdm

ANCHORS = ["hscore", "best", "center"]
COORDINATES = ["with_replacement", "without_replacement", "full"]
PAPER = {
    "BO": 1555,
    "BP": 239,
    "CB6": 512,
    "DA": 1020,
    "GP": 1564,
    "HSK": 110,
    "MT": 2159,
    "MC": 172,
    "MHB": 1450,
    "RG-2": 2074,
    "RG-5": 6981,
    "RG-10": 20202,
}


def run(problem, solver="pscdm", **options):
    target = problem.minimum + 1e-4 * abs(problem.minimum) + 1e-8
    options = {"gradient": problem.gradient, "target": target, "max_evals": 50_000} | options
    return solve(problem, solver, **options)


def test_the_default_variant_succeeds_in_about_the_paper_s_evaluations():
    """A few runs cannot pin one problem's mean, so this bounds the mean ratio over all of them."""
    ratios = []
    for label, paper in PAPER.items():
        seeds = range(3 if paper < 5000 else 1)
        results = [run(problems.PSCDM_PROBLEMS[label], seed=seed, cache=False) for seed in seeds]
        assert {result.status for result in results} == {"target"}, label
        ratios.append(np.mean([result.nfev for result in results]) / paper)
    assert 1 / 1.5 < np.exp(np.log(ratios).mean()) < 1.5


@pytest.mark.parametrize("gradient", [problems.CAMEL.gradient, None])
def test_the_nine_variants_differ_and_all_succeed(gradient):
    ends = set()
    for variant in itertools.product(ANCHORS, COORDINATES):
        result = run(problems.CAMEL, PSCDM(*variant), gradient=gradient)
        assert result.status == "target", variant
        assert (result.njev > 0) == (gradient is not None)
        ends.add(result.fun)
    assert len(ends) == 9


def accepted_path(width, solver, gradient):
    path, move = [], PSCDM._move

    def spy(*arguments):
        x, f = yield from move(*arguments)
        path.append(x.copy())
        return x, f

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PSCDM, "_move", spy)
        result = solve(problems.GOLDSTEIN_PRICE, solver, width=width, gradient=gradient)
    return np.array(path), result.rounds


@pytest.mark.parametrize(
    ("anchor", "gradient"), [("hscore", problems.GOLDSTEIN_PRICE.gradient), ("center", None)]
)
def test_look_ahead_saves_rounds_and_keeps_the_accepted_path(anchor, gradient):
    solver = PSCDM(anchor, patience=8)
    paths, rounds = zip(*(accepted_path(w, solver, gradient) for w in (1, 4, 64)), strict=True)
    assert len(paths[0]) > 8
    np.testing.assert_array_equal(paths[1], paths[0])
    np.testing.assert_array_equal(paths[2], paths[0])
    assert rounds[2] < rounds[1] / 2 < rounds[0] / 2


@pytest.mark.parametrize(
    ("solver", "size"),
    [(PSCDM(), 1), (PSCDM(block=3), 3), (PSCDM(block=9), 6), (PSCDM(coordinates="full"), 6)],
)
def test_a_move_changes_as_many_variables_as_its_block(solver, size, monkeypatch):
    sizes, line_search = set(), pscdm._line_search

    def spy(problem, x, value, direction, *rest):
        sizes.add(np.count_nonzero(direction))
        return line_search(problem, x, value, direction, *rest)

    monkeypatch.setattr(pscdm, "_line_search", spy)
    run(problems.rastrigin(6), solver, max_evals=100)
    assert sizes == {size}


def test_without_replacement_takes_every_variable_once_an_epoch():
    blocks = PSCDM(coordinates="without_replacement")._blocks(7, np.random.default_rng(0))
    epochs = np.reshape(list(itertools.islice(blocks, 21)), (3, 7))
    assert (np.sort(epochs) == np.arange(7)).all()
    assert len(np.unique(epochs, axis=0)) == 3


@pytest.mark.parametrize("hole", [-0.25, 0.25])
def test_the_best_member_leaves_a_local_minimum_on_either_side(hole):
    """The slope at the minimum 0 is always +1, and only a halving from there hits the hole."""

    def objective(points):
        return np.where(points[:, 0] == hole, -1, np.abs(points[:, 0]))

    def gradient(points):
        return np.where(points < 0, -1.0, 1.0)

    result = minimize(objective, [(-5, 5)], PSCDM(patience=60), x0=[0], gradient=gradient)
    assert result.fun == -1


def test_it_stops_by_itself_and_starts_at_x0():
    result = minimize(bowl, [(-5, 5)] * 2, PSCDM(patience=30, subpopulation=8), x0=[4, -5])
    assert result.history.x[0].tolist() == [4, -5]
    assert result.status == "converged"
    assert result.fun < 1e-10


def test_a_gradient_that_fails_in_half_the_box_only_costs_moves():
    def gradient(points):
        return np.where(points[..., :1] < 0, np.nan, 2 * (points - 0.3))

    assert minimize(bowl, [(-5, 5)] * 2, "pscdm", gradient=gradient, target=1e-8).fun <= 1e-8
