"""Which runs confirm a noisy run's point, however the run ends or is resumed."""

import shutil
import time

import numpy as np
import pytest
from core_helpers import SOLVERS, assert_same, walkers
from noisy import BOX, bowl, design, dice, insisting, noisy, noisy_design, true_bowl
from shuffled import Shuffled

import paropt
from paropt.display import summary


def assert_confirmed(result):
    """The last runs are at ``x``, each on a seed of its own, and they alone make the mean."""
    runs, history = result.replicates, result.history
    assert runs >= 2 and (history.x[-runs:] == result.x).all() and len(result.minima) == 1
    assert len(set(history.id)) == len(history)
    assert result.fun == pytest.approx(history.fun[-runs:].mean())
    assert result.fun_stderr == pytest.approx(history.fun[-runs:].std(ddof=1) / runs**0.5)


def assert_unconfirmed(result):
    assert (result.replicates, result.success) == (0, False) and "not confirmed" in result.message


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_is_confirmed_inside_the_budget(solver):
    result = noisy(solver=solver, max_evals=64)
    assert_confirmed(result)
    assert result.success and result.nfev <= 64
    assert abs(result.fun - true_bowl(result.x)) < 4 * result.fun_stderr


@pytest.mark.parametrize(("budget", "runs"), [(1, 0), (2, 0), (3, 2), (12, 4), (128, 8), (400, 40)])
def test_the_share_of_the_budget(budget, runs):
    result = noisy(solver=insisting(1, 1), max_evals=budget)
    assert (result.nfev, result.replicates, result.success) == (budget, runs, runs > 0)


def test_with_every_variable_fixed_the_whole_budget_confirms():
    assert noisy(bounds=[(1, 1)], max_evals=50).replicates == 49


def test_an_equality_on_a_random_output_needs_a_tolerance():
    assert "tolerance" in noisy_design(solver=insisting(2), constraints={"delay": (2, 2)}).message
    assert noisy_design(solver=insisting(2), constraints={"delay": paropt.Limit(2, 2, 1)}).feasible


def test_a_steady_choice_beats_a_lucky_one():
    def choice(p):
        return dice().normal(*{"wild": (11, 2), "steady": (10, 0.1)}[p["kind"]])

    bounds = {"kind": paropt.Choice(["wild", "steady"])}
    result = noisy(choice, bounds, solver="auto", max_evals=120)
    assert result.params == {"kind": "steady"} and result.fun == pytest.approx(10, abs=0.15)


@pytest.mark.parametrize("directions", ["coordinates", "random"])
def test_stochastic_approximation_confirms_its_final_iterate(directions):
    result = noisy(solver=paropt.StochasticApproximation(directions, 20), max_evals=None)
    assert_confirmed(result)
    assert (result.status, result.nit) == ("converged", 20)
    assert (result.history.x[-result.replicates - 1] == result.x).all()


def test_cases_formulas_and_maximize():
    def gain(x, load):
        return {"gain": -bowl(x) - load, "mass": 3.0}

    options = {"cases": {"up": 0, "down": 1}, "output": "min(gain)", "max_evals": 97}
    result = noisy(gain, optimize=paropt.maximize, constraints={"mass": (3, 3)}, **options)
    assert_confirmed(result)
    assert result.nfev == 96 and result.feasible and result.outputs_stderr["mass.up"] == 0
    assert result.outputs["gain"] == pytest.approx([result.fun + 1, result.fun])
    assert result.outputs_stderr["gain"] == pytest.approx([result.fun_stderr] * 2)


def test_a_fit_has_the_mean_residuals():
    def residuals(x):
        return x - 1 + dice().normal(0, 0.1, 2)

    result = noisy(residuals, optimize=paropt.least_squares)
    assert_confirmed(result)
    runs = result.history.outputs["residuals"][-result.replicates :]
    assert result.residuals == pytest.approx(runs.mean(axis=0))
    told = " ".join(summary(result).split())
    assert f"sum of squares is {result.residuals @ result.residuals:.4g}" in told
    assert result.stderr is None and "the noise hides the slopes" in told


def test_a_fit_makes_the_mean_residuals_small_and_not_their_noise():
    """The noise grows with the model, so the least mean sum of squares has the start 4."""
    t = np.linspace(0, 5, 12)

    def residuals(x):
        return x[0] * np.exp(-x[1] * t) * dice().normal(1, 0.5, 12) - 5 * np.exp(-0.5 * t)

    result = noisy(residuals, [(0, 10), (0, 5)], paropt.least_squares, solver="auto", max_evals=128)
    assert result.x == pytest.approx([5, 0.5], rel=0.1)


def test_an_exact_equality_at_zero_keeps_its_tolerance():
    def level(x):
        return {"cost": bowl(x), "sum": x.sum()}

    options = {"output": "cost", "constraints": {"sum": (0, 0)}, "max_evals": 200}
    result = noisy(level, [(-4, 5)] * 3, solver="auto", **options)
    assert result.success and true_bowl(result.x) < 13.5


def test_a_front_holds_estimates_that_are_better_than_its_draws():
    result = noisy(design, [(1, 4)], solver="auto", output=["cost", "delay"], max_evals=64)
    assert_confirmed(result)
    history, front = result.history, result.front
    assert len(front) > 5 and all(p.replicates == 0 for p in front if p.x != result.x)
    true = 4 / history.x[history.front, 0]
    estimated = np.array([point.outputs["delay"] for point in front])
    assert (np.diff(estimated) < 0).all() and all(p.outputs_stderr["delay"] > 0 for p in front)
    assert np.std(estimated - true) < 0.3


def test_a_target_needs_a_confirmed_mean():
    missed = noisy(target=8, max_evals=200)
    assert missed.history.fun.min() < 10 and missed.status == "max_evals" and not missed.success
    reached = noisy(target=12.5, max_evals=400)
    assert_confirmed(reached)
    assert reached.status == "target" and reached.success and reached.nfev < 200
    assert true_bowl(reached.x) < 12.5


def lucky_at_first(x):
    return bowl(x) - 6 * (paropt.current_evaluation().id < 16)


def test_the_search_goes_on_after_a_missed_target():
    result = noisy(lucky_at_first, target=8, max_evals=96)
    counts = np.unique(result.history.x, axis=0, return_counts=True)[1]
    assert result.status == "max_evals" and result.nfev == 96 and (counts >= 16).sum() >= 2
    assert result.repeatable and result.fun > 9


def test_a_solver_that_ends_beyond_a_limit_gets_a_point_farther_inside():
    def beyond(problem, rng):
        problem.notes.recommended = np.array([1.9])
        yield np.linspace(1, 4, 30)

    result = noisy_design(solver=beyond, max_evals=200)
    assert_confirmed(result)
    assert result.success and result.x[0] > 2 and result.nfev >= 30 + 2 * 16


@pytest.mark.parametrize("options", [{"stall": 2}, {"asynchronous": True, "solver": "auto"}])
def test_other_ends_are_confirmed(options):
    assert_confirmed(noisy(max_evals=80, **options))


def test_max_time_leaves_time_to_confirm(monkeypatch):
    """Each evaluation takes a minute on a clock of the test's own."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def slow(x, case):
        now[0] += 60
        return bowl(x)

    options = {"cases": [0, 1], "output": "mean(objective)", "width": 4}
    result = noisy(slow, max_evals=None, max_time=6000, **options)
    assert_confirmed(result)
    assert result.status == "max_time" and 4500 < now[0] <= 6000


@pytest.mark.parametrize("after", [20, 44])
def test_an_interrupted_run_gives_an_estimate_and_resumes(tmp_path, after):
    def interrupted(x):
        if paropt.current_evaluation().id == after and not (tmp_path / "seen").exists():
            (tmp_path / "seen").touch()
            raise KeyboardInterrupt
        return design(x)

    result = noisy_design(interrupted, run_dir=tmp_path / "run")
    assert_unconfirmed(result)
    assert result.status == "interrupted" and not result.feasible
    assert result.outputs["delay"] == pytest.approx(4 / result.x[0], abs=0.4)
    assert 0 < result.outputs_stderr["delay"] < 0.3
    assert_same(paropt.load(tmp_path / "run"), result)
    again = noisy_design(interrupted, run_dir=tmp_path / "run", accept_changes=True)
    assert_same(again, noisy_design())


@pytest.mark.parametrize(
    "options",
    [
        {"objective": lucky_at_first, "target": 8, "max_evals": 72},
        {"objective": lambda x, c: bowl(x), "cases": [0, 1], "output": "max(objective)"},
        {"solver": walkers},
    ],
    ids=["missed target", "cases", "forks"],
)
def test_the_same_answer_in_any_order_and_from_any_cut_of_the_journal(tmp_path, options):
    whole = noisy(run_dir=tmp_path / "whole", **options)
    assert_same(paropt.load(tmp_path / "whole"), whole)
    assert_same(noisy(backend=Shuffled(1), workers=3, **options), whole)
    lines = (tmp_path / "whole/journal.jsonl").read_bytes().splitlines(keepends=True)
    legs = [i for i, line in enumerate(lines) if b'"restart"' in line]
    for cut in (*legs[1:], *(i + 4 for i in legs[:3]), len(lines)):
        shutil.rmtree(tmp_path / "cut", ignore_errors=True)
        (tmp_path / "cut").mkdir()
        (tmp_path / "cut/journal.jsonl").write_bytes(b"".join(lines[:cut]))
        assert_same(noisy(run_dir=tmp_path / "cut", **options), whole)


def test_a_larger_budget_searches_on_and_confirms_afresh(tmp_path):
    first = noisy(run_dir=tmp_path)
    little = noisy(run_dir=tmp_path, max_evals=52)
    assert (little.x == first.x).all() and little.replicates == first.replicates + 4
    more = noisy(run_dir=tmp_path, max_evals=100)
    assert_confirmed(more)
    assert more.nfev == 100 and (more.history.fun[:52] == little.history.fun).all()
    assert_same(noisy(run_dir=tmp_path, max_evals=60), more)


def test_a_run_folder_goes_on_once_noisy_is_set(tmp_path):
    noisy(run_dir=tmp_path, noisy=False)
    with pytest.warns(paropt.ParoptWarning, match="has changed: noisy"):
        assert_unconfirmed(noisy(run_dir=tmp_path))
    assert_confirmed(noisy(run_dir=tmp_path, max_evals=64))
    with pytest.warns(paropt.ParoptWarning, match="outside the bounds"):
        assert noisy(bounds=[(2, 3), (-2, 3)], run_dir=tmp_path, max_evals=90).x[0] >= 2


@pytest.mark.parametrize("fails", [{41, 44}, range(41, 48)])
def test_failed_confirming_runs(fails):
    result = noisy(lambda x: np.nan if paropt.current_evaluation().id in fails else bowl(x))
    if len(fails) == 2:
        assert result.replicates == 6 and "2 of the 8 confirming runs failed" in result.warnings[-1]
        assert result.fun == pytest.approx(np.nanmean(result.history.fun[40:]))
    else:
        assert_unconfirmed(result)
        assert "Of the 8 confirming runs, 7 failed" in result.message


def test_ask_and_tell(tmp_path):
    rng, done = np.random.default_rng(0), False
    while not done:
        with paropt.AskTell(
            BOX, noisy=True, max_evals=32, width=4, run_dir=tmp_path, seed=1
        ) as study:
            for trial in study.ask():
                study.tell(trial, true_bowl(trial.x) + rng.normal())
            done, result = study.done, study.result()
    assert_confirmed(result)
    assert result.nfev == 32
