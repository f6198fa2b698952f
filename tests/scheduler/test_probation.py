"""How long a run searches for a first point that runs."""

import re
import subprocess

import numpy as np
import pytest
from core_helpers import assert_same, serial
from shuffled import Shuffled

import paropt

BOX = [(0, 10_000)]


def in_order(problem, rng):
    for first in range(0, 10_000, 8):
        yield np.arange(first, first + 8.0)[:, None]


def diverges(x, *case):
    raise RuntimeError(f"diverged at {x[0]}")


def varies(x):
    raise RuntimeError("the mesh folded" if x[0] % 2 else "no convergence")


def has_a_typo(x, *case):
    return x.summ()


def runs_from(x, first, otherwise):
    return x[0] if x[0] >= first else otherwise(x)


def given_up(objective, **options):
    with pytest.raises(paropt.RunError, match="Every") as caught:
        serial(objective, BOX, solver=in_order, **options)
    return caught.value


@pytest.mark.parametrize(
    ("objective", "max_evals", "spent"),
    [
        (lambda x: np.nan, None, 50),
        (lambda x: np.nan, 800, 800),
        (varies, 800, 800),
        (diverges, None, 50),
        (diverges, 800, 100),
        (diverges, 9000, 400),
        (has_a_typo, 800, 50),
        (lambda x: subprocess.run(["./no-such-simulator"], check=True), 800, 50),
    ],
)
def test_the_failures_decide_how_much_of_a_budget_is_spent(objective, max_evals, spent):
    assert given_up(objective, max_evals=max_evals).result.nfev == spent
    shuffled = given_up(objective, max_evals=max_evals, backend=Shuffled(1, 0), workers=5)
    assert shuffled.result.nfev == spent


@pytest.mark.parametrize("otherwise", [diverges, varies])
def test_the_budget_that_the_message_names_goes_on_searching(tmp_path, otherwise):
    study = {"args": (90, otherwise), "run_dir": tmp_path}
    error = given_up(runs_from, max_evals=60, **study)
    budget = int(re.search(r"\(max_evals\) of (\d+)", str(error))[1])
    result = serial(runs_from, BOX, solver=in_order, max_evals=budget, **study)
    assert result.fun == 90
    assert result.history.start[0] == error.result.history.start[0]
    assert_same(
        result, serial(runs_from, BOX, solver=in_order, max_evals=budget, args=study["args"])
    )


@pytest.mark.parametrize(("objective", "later"), [(diverges, 800), (has_a_typo, 8000)])
def test_the_same_budget_or_a_bug_starts_again(tmp_path, objective, later):
    given_up(objective, max_evals=800, run_dir=tmp_path)
    given_up(objective, max_evals=later, run_dir=tmp_path)
    assert (tmp_path / "earlier-1").is_dir()


@pytest.mark.parametrize("fails", [diverges, has_a_typo])
def test_a_case_that_always_fails_costs_few_points(fails):
    def objective(x, case):
        return fails(x) if case == 7 else 1.0

    error = given_up(objective, cases=range(20), output="max(objective)", max_evals=1000)
    assert error.result.nfev == 8 * 20
    assert ("max_evals" in str(error)) == (fails is diverges)
