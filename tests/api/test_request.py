import ast
import inspect

import pytest
from core_helpers import serial

import paropt
from paropt.api.request import Request
from paropt.study import OVERRIDES


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (10_001, {}, "10,000 at most"),
        (5001, {"solver": "gcdvsbi"}, "gcdvsbi takes 5,000 at most"),
        (1001, {"solver": "dqmp"}, "dqmp takes 1,000 at most"),
        (2, {"width": 10**6}, "limit is 100,000"),
        (1000, {"workers": 50_000}, "Give a smaller width"),
        (2, {"workers": -2}, "at least 1"),
        (2, {"stall": 0}, "at least 1"),
        (2, {"memory": 2}, '"2 GB"'),
        (2, {"memory": "lots"}, '"2 GB"'),
        (2, {"setup": 3}, "Give a function"),
    ],
)
def test_what_is_past_a_limit_is_refused_before_anything_starts(count, options, words):
    with pytest.raises(paropt.InputError, match=words):
        serial(pytest.fail, [(0, 1)] * count, **options)


def test_other_spellings_of_workers_and_memory():
    request = Request(sum, [(0, 1)], workers=-1, memory="1.5 GiB")
    assert (request.workers, request.memory) == (None, 3 * 2**29)
    assert Request(sum, [(0, 1)], memory="200MB").memory == 2 * 10**8


def test_the_entry_points_spell_out_the_same_arguments():
    signature = inspect.signature(paropt.minimize)
    assert inspect.signature(paropt.maximize) == signature
    assert inspect.signature(paropt.least_squares) == signature

    def defaults(function):
        return {name: each.default for name, each in inspect.signature(function).parameters.items()}

    assert defaults(paropt.minimize).items() <= defaults(Request).items()
    assert defaults(paropt.AskTell).items() <= defaults(Request).items()
    assert dict.fromkeys(OVERRIDES).items() <= defaults(paropt.Cluster.submit).items()


def test_type_checkers_see_every_name_that_is_loaded_lazily():
    [block] = [n for n in ast.parse(inspect.getsource(paropt)).body if isinstance(n, ast.If)]
    assert {alias.asname for line in block.body for alias in line.names} == set(dir(paropt))
