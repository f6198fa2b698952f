"""The rule by which runs divide a cluster, with no Ray."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paropt.backends.ray.fair_share import Claim, fair_shares, summed

ONE = {"CPU": 1}


def totals(nodes, foreign=None, **claims):
    nodes = {
        name: {"CPU": offer} if isinstance(offer, int) else offer for name, offer in nodes.items()
    }
    return {run: held.total() for run, held in fair_shares(claims, nodes, foreign or {}).items()}


def claim(wanted=99, needs=ONE, **fields):
    return Claim("a run", needs, wanted, **fields)


def test_a_newcomer_gets_half_and_a_modest_one_what_it_wants():
    first = claim(held={"n": 8})
    assert totals({"n": 8}, a=first, b=claim()) == {"a": 4, "b": 4}
    assert totals({"n": 8}, a=first, b=claim(), c=claim(2)) == {"a": 3, "b": 3, "c": 2}
    assert totals({"n": 8}, a=first, b=claim(needs={"CPU": 4})) == {"a": 4, "b": 1}


def test_only_what_other_programs_leave_is_divided():
    assert totals({"n": 10}, {"CPU": 6}, a=claim(held={"n": 4}), b=claim()) == {"a": 2, "b": 2}


def test_room_for_a_large_worker_is_made_on_one_node():
    nodes = {name: {"CPU": 4} for name in "xyz"}
    claims = {"a": claim(held=dict.fromkeys(nodes, 4)), "b": claim(needs={"CPU": 4})}
    assert sorted(fair_shares(claims, nodes, {})["a"].values()) == [4, 4]


@pytest.mark.parametrize(
    ("other", "foreign"),
    [(claim(needs={"CPU": 1, "GPU": 1}), {"GPU": 1}), (claim(avoided=["n"]), {})],
    ids=["its GPU is taken", "it cannot work there"],
)
def test_nothing_is_given_up_for_a_run_that_could_not_use_it(other, foreign):
    first = claim(held={"n": 4}, had_turn=True)
    assert totals({"n": {"CPU": 4, "GPU": 1}}, foreign, a=first, b=other) == {"a": 4, "b": 0}


def test_more_runs_than_workers_take_turns_by_the_longest_wait():
    waiting = {"b": claim(waited=3), "c": claim(waited=9)}
    assert totals({"n": 1}, a=claim(held={"n": 1}), **waiting) == {"a": 1, "b": 0, "c": 0}
    served = claim(held={"n": 1}, had_turn=True)
    assert totals({"n": 1}, a=served, **waiting) == {"a": 0, "b": 0, "c": 1}


amounts = st.fixed_dictionaries(
    {"CPU": st.sampled_from([0.5, 1, 2, 3])}, optional={"memory": st.integers(1, 4)}
)
offers = st.fixed_dictionaries({"CPU": st.integers(0, 8), "memory": st.integers(0, 12)})


@given(
    st.dictionaries(st.sampled_from("xyz"), offers, min_size=1),
    st.lists(st.tuples(amounts, st.integers(1, 20)), min_size=1, max_size=4),
)
def test_runs_that_arrive_one_by_one_settle_within_what_the_nodes_have(nodes, arrivals):
    claims = {}
    for number, (needs, wanted) in enumerate(arrivals):
        claims[str(number)] = claim(wanted, needs)
        for _ in range(10):
            shares = fair_shares(claims, nodes, {})
            if all(shares[run] == claims[run].held for run in claims):
                break
            claims = {run: replace(claims[run], held=dict(shares[run])) for run in claims}
        else:
            pytest.fail("Workers are passed to and fro.")
        assert all(sum(each.held.values()) <= each.wanted for each in claims.values())
        for node, offer in nodes.items():
            used = summed((each.needs, each.held.get(node, 0)) for each in claims.values())
            assert all(used[name] <= offer[name] for name in used)


@given(st.integers(1, 40), st.integers(2, 5))
def test_equal_runs_differ_by_one_worker_at_most(cpus, runs):
    others = {str(number): claim() for number in range(runs - 1)}
    counts = totals({"n": cpus}, first=claim(held={"n": cpus}), **others).values()
    assert sum(counts) == cpus and max(counts) - min(counts) <= 1
