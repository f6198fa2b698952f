"""``support/chaos.py`` has the story. ``python -m benchmarks.chaos`` tries many more seeds."""

import pytest
from chaos import chaos_run, kind_of
from ray_nodes import FragileRay


# Limits, and cases, with a solver that forks; a fit, an asynchronous and a noisy run with auto.
@pytest.mark.parametrize("seed", [36, 18, 44, 17, 55], ids=kind_of)
def test_a_battered_run_ends_as_an_undisturbed_one(seed, tmp_path):
    assert chaos_run(seed, tmp_path).total() >= 2


@pytest.mark.ray
@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_same_on_ray_where_actors_and_nodes_die_too(tmp_path_factory):
    with FragileRay() as ray:
        harm = [chaos_run(seed, tmp_path_factory.mktemp("run"), ray) for seed in (0, 1, 44, 17, 55)]
    for what in ("actors killed", "nodes killed", "drivers hit by SIGKILL"):
        assert sum(each[what] for each in harm), what
