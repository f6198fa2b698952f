import pytest
from auto_driver import QUIET


@pytest.fixture(params=range(3), ids="seed {}".format)
def seed(request, monkeypatch):
    """Runs a test for several seeds, which ``QUIET`` passes on to the solver."""
    monkeypatch.setitem(QUIET, "seed", request.param)
    return request.param
