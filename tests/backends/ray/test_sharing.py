"""Studies that share a simulated cluster, on a simulated clock."""

import contextlib
import itertools
import warnings
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated_ray import SimulatedRay

import paropt
from paropt.backends.base import Chunk
from paropt.backends.ray import actors, gateway, sharing
from paropt.backends.ray import nodes as capacity
from paropt.backends.ray.nodes import fitting

ONE, FOUR = {"CPU": 1}, {"CPU": 4}
TICK = 0.5


class Cluster(contextlib.ExitStack):
    """Each study keeps ``wanted`` points under way."""

    def __init__(self, nodes, **options):
        super().__init__()
        self.now, self.studies, self.ids = 0.0, [], itertools.count()
        clock = SimpleNamespace(monotonic=lambda: self.now)
        for module in (actors, gateway, capacity):
            self.enter_context(patch.object(module, "time", clock))
        self.ray = SimulatedRay(dict(enumerate(nodes)), clock.monotonic, **options)
        dice = SimpleNamespace(Random=lambda: self.ray.dice)
        self.enter_context(patch.object(sharing, "random", dice))
        self.enter_context(warnings.catch_warnings(action="ignore", category=paropt.ParoptWarning))

    def join(self, needs=ONE, wanted=99, seconds=2):
        backend, session = self.ray.backend(needs, seconds)
        study = SimpleNamespace(backend=backend, session=session, waiting=wanted, done=0)
        self.studies.append(study)
        return study

    def run(self, seconds):
        """Returns each study's workers at the end."""
        for _ in range(int(seconds / TICK)):
            self.now += TICK
            for study in self.studies:
                while study.waiting and study.backend.free:
                    study.backend.submit(Chunk([next(self.ids)], np.zeros((1, 1))))
                    study.waiting -= 1
                finished = len(study.backend.wait(TICK, study.waiting))
                study.waiting += finished
                study.done += finished
        assert not any(study.session.cut_short for study in self.studies)
        return [study.backend.workers for study in self.studies]


@pytest.mark.parametrize(
    ("nodes", "taken", "newcomers", "workers"),
    [
        ([{"CPU": 8}], None, [(ONE, 99)], [4, 4]),
        ([{"CPU": 8}], None, [(ONE, 99), (ONE, 2)], [3, 3, 2]),
        ([FOUR] * 6, None, [(FOUR, 99)], [12, 3]),
        ([{"CPU": 10}], {0: {"CPU": 6}}, [(ONE, 99)], [2, 2]),
        ([FOUR] * 5 + [{"CPU": 4, "GPU": 2}], None, [({"CPU": 1, "GPU": 1}, 99)], [22, 2]),
        ([FOUR] * 20, dict.fromkeys(range(19), ONE), [(FOUR, 1)], [57, 1]),
    ],
    ids=["equal", "modest", "large", "other programs", "one node fits", "one node is whole"],
)
def test_the_studies_come_to_their_shares_and_stay_there(nodes, taken, newcomers, workers):
    with Cluster(nodes, taken=taken) as cluster:
        cluster.join()
        cluster.run(15)
        for needs, wanted in newcomers:
            cluster.join(needs, wanted)
        assert cluster.run(100) == workers
        starts = [study.session.starts for study in cluster.studies]
        assert cluster.run(60) == workers
        assert [study.session.starts for study in cluster.studies] == starts


def test_nothing_is_given_up_for_a_study_whose_gpu_another_program_holds():
    with Cluster([{"CPU": 4, "GPU": 1}], taken={0: {"GPU": 1}}) as cluster:
        first, _ = cluster.join(), cluster.join({"CPU": 1, "GPU": 1})
        assert (cluster.run(100), first.session.starts) == ([4, 0], 4)


def test_a_study_that_can_never_be_placed_costs_the_others_little():
    with Cluster([FOUR] * 2, taken={0: ONE, 1: ONE}) as cluster:
        first = cluster.join(seconds=4)
        cluster.run(50)
        alone, _ = first.done, cluster.join(FOUR)
        cluster.run(1000)
        assert first.done - alone > 0.75 * 20 * alone


def test_workers_that_start_slowly_are_not_asked_for_again_and_again():
    with Cluster([{"CPU": 16}], start_up=200) as cluster:
        cluster.join()
        cluster.run(210)
        cluster.join()
        assert min(cluster.run(10)[0] for _ in range(25)) >= 5


@pytest.mark.parametrize("needs", [[ONE] * 4, [{"CPU": 0.25}, ONE]], ids=["four", "unequal"])
def test_more_studies_than_workers_take_turns(needs):
    with Cluster([ONE]) as cluster:
        studies = [cluster.join(each, wanted=4) for each in needs]
        cluster.run(400)
        for study, each in zip(studies, needs, strict=True):
            seconds_at_work = 2 * study.done * each["CPU"]
            assert seconds_at_work > 400 / len(needs) / 3


amounts = st.fixed_dictionaries(
    {"CPU": st.sampled_from([0.5, 1, 2, 3])}, optional={"memory": st.integers(1, 4)}
)
offers = st.fixed_dictionaries({"CPU": st.integers(3, 6), "memory": st.integers(4, 12)})


@settings(max_examples=25)
@given(
    st.lists(st.tuples(offers, st.integers(0, 2)), min_size=1, max_size=4),
    st.lists(st.tuples(amounts, st.integers(1, 12)), min_size=2, max_size=4),
)
def test_no_study_starves_that_fits_beside_the_other_programs(nodes, arrivals):
    taken = {number: {"CPU": cpus} for number, (_, cpus) in enumerate(nodes)}
    with Cluster([offer for offer, _ in nodes], taken=taken) as cluster:
        fits = [any(fitting(needs, f) for f in cluster.ray.free.values()) for needs, _ in arrivals]
        for needs, wanted in arrivals:
            cluster.join(needs, wanted, seconds=5)
            cluster.run(5)
        for _ in range(2):
            before, deadline = [study.done for study in cluster.studies], cluster.now + 900
            while [s.done > n for s, n in zip(cluster.studies, before, strict=True)] != fits:
                assert cluster.now < deadline
                cluster.run(30)
