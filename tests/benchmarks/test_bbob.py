import numpy as np
import pytest

pytest.importorskip("cocoex")


@pytest.fixture
def bbob():
    from benchmarks.bbob import __main__ as bbob

    return bbob


def test_a_trial_counts_rounds_of_new_points(bbob):
    trial = bbob.Trial(bbob.cases(4)[0], width=4)
    points = np.random.default_rng(0).uniform(-5, 5, (9, 5))
    trial(points)
    trial(points)
    assert len(trial.gaps) == 3


def test_auto_reaches_every_target_on_the_sphere_in_the_rounds_that_paropt_counts(bbob):
    trial = bbob.Trial(bbob.cases(4)[0], width=4)
    bbob.auto(trial)
    assert bbob.score(trial.curve()) == 1
