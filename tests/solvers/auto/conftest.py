import pytest
from auto_driver import QUIET


@pytest.fixture(
    params=[0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))], ids="seed {}".format
)
def seed(request, monkeypatch):
    """Runs a test for several seeds, which ``QUIET`` passes on to the solver.

    CI has time for one seed, and `make test-cluster` runs the others.
    """
    monkeypatch.setitem(QUIET, "seed", request.param)
    return request.param
