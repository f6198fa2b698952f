"""How the slots are shared, and what the archive keeps."""

import heapq
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from auto_driver import problem

from paropt.solvers.auto import archive as archives
from paropt.solvers.auto.archive import Archive
from paropt.solvers.auto.box import Box
from paropt.solvers.auto.minima import Minima
from paropt.solvers.auto.portfolio import Member, Portfolio, Run, from_values


def share(posed, *members):
    box, archive, rng = Box(posed), Archive(posed), np.random.default_rng(0)
    run = Run(posed, box, archive, Minima(box, archive, 0.0), rng)
    return Portfolio(posed, archive, rng).share(run, list(members))


def around(place, size, answers, run, slots):
    while True:
        points = place + 1e-4 * run.rng.random((size, 1))
        answers.append((yield from slots.evaluate(run.box, points)).values)


def rounds(search, function, count):
    batches = [next(search)[:, 0]]
    while len(batches) < count:
        batches.append(search.send(function(batches[-1]))[:, 0])
    return batches


def test_slots_follow_the_weights_and_the_leader_gets_more():
    low, high = [], []
    members = (
        Member(partial(around, 0.1, 1, low), 1, 6),
        Member(partial(around, 0.2, 1, high), 2, 99),
    )
    rounds(share(problem(1), *members), lambda x: x, 400)
    assert len(low) / len(high) == pytest.approx(3, rel=0.1)


def test_a_batch_that_spans_rounds_is_answered_whole_and_rounds_are_full():
    answers = []
    members = Member(partial(around, 0.1, 7, answers), 1), Member(partial(around, 0.2, 2, []), 1)
    assert set(map(len, rounds(share(problem(1, 3), *members), lambda x: x, 30))) == {3}
    assert len(answers) > 3
    assert np.array(answers) == pytest.approx(np.ones((len(answers), 7)), abs=0.01)


def test_until_a_point_works_the_box_is_covered_without_gaps():
    search = share(problem(1, 4), Member(partial(around, 0.1, 4, []), 1))
    points = np.concatenate(rounds(search, lambda x: np.full(len(x), math.inf), 9)[1:])
    assert np.diff(np.sort([-5, *points, 5])).max() < 0.5


@pytest.mark.parametrize(("essential", "waits"), [(0, False), (1, True)])
def test_an_asynchronous_search_goes_on_without_a_straggler_unless_it_is_essential(
    essential, waits
):
    answers = []

    def member(run, slots):
        points = np.array([[0.1], [0.2], [0.3], [0.4]])
        batch = yield from slots.evaluate(run.box, points, quorum=0.75, essential=essential)
        answers.append(batch.values.copy())

    search = share(replace(problem(1, 8), asynchronous=True), Member(member, 1))
    events, points, now, answer = [], [], 0, None
    while not answers:
        for (x,) in search.send(answer).points:
            heapq.heappush(events, (now + (20 if x == 1 else 1), len(points)))
            points.append(x)
        now, index = heapq.heappop(events)
        answer = index, from_values(np.array([points[index]]))
    assert answers[0] == pytest.approx([1 if waits else math.nan, 2, 3, 4], nan_ok=True)


def test_the_archive_keeps_each_point_once_and_forgets_only_the_oldest(monkeypatch):
    monkeypatch.setattr(archives, "MOST_NUMBERS", 0)
    archive = Archive(problem(1, 2))
    for first in range(100):
        x = np.array([[first], [first + 1.0]])
        archive.add(x, from_values(x[:, 0]))
    assert (archive.count, archive.best.value) == (101, 0)
    assert archive.since(98).values.tolist() == [98, 99, 100]
    assert archive.since(0).values.tolist() == list(range(89, 101))
