import math
from collections import Counter

import numpy as np
import pytest
from auto_driver import shared_state

from paropt.solvers.auto.member import Member
from paropt.solvers.auto.minima import REMEMBERED
from paropt.solvers.auto.portfolio import share


def constant(place, size, answers=None):
    while True:
        values = yield np.full((size, 1), place)
        if answers is not None:
            answers.append(values)


def rounds(shared, members, function, count):
    search = share(shared, lambda _: members, np.random.default_rng(0))
    batches = [next(search)[:, 0]]
    while len(batches) < count:
        batches.append(search.send(function(batches[-1]))[:, 0])
    return batches


def test_slots_follow_the_weights_and_the_leader_gets_more():
    members = [Member(constant(0.1, 1), 1, 6), Member(constant(0.2, 1), 2, 100)]
    counts = Counter(np.concatenate(rounds(shared_state(1), members, lambda x: x, 400)).round())
    assert counts[1] / counts[2] == pytest.approx(3, rel=0.1)


def test_a_batch_that_spans_rounds_is_answered_whole_and_rounds_are_full():
    answers = []
    members = [Member(constant(0.1, 7, answers), 1, 1), Member(constant(0.2, 2), 1, 1)]
    batches = rounds(shared_state(1, 3), members, lambda x: x, 30)
    assert {len(batch) for batch in batches} == {3}
    assert len(answers) > 3
    assert np.array(answers) == pytest.approx(np.ones((len(answers), 7)))


def test_until_a_point_works_the_whole_box_is_sampled():
    members = [Member(constant(0.1, 4), 1, 1)]
    batches = rounds(shared_state(1, 4), members, lambda x: np.full(len(x), math.inf), 10)
    assert np.ptp(batches[1:]) > 8


def test_only_the_best_minima_are_kept():
    shared = shared_state(1)
    for place in np.linspace(0.5, -0.5, 3 * REMEMBERED):
        shared.end(np.array([place]), place, converged=True)
    kept = [minimum.fun for minimum in shared.problem.notes.minima.values()]
    assert len(kept) == len(shared.ends) == REMEMBERED
    assert max(kept) < -0.16
