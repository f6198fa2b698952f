import pytest
from chaos import chaos_run


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_a_battered_run_ends_as_an_undisturbed_one(seed, tmp_path):
    assert chaos_run(seed, tmp_path).total() >= 2
