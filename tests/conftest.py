"""Ray probes cloud metadata addresses as it starts, so its tests need a network with no way out."""

import os
import socket

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

NO_RAY = (
    "starts Ray, which probes cloud metadata addresses: run `make test`, which uses a "
    "loopback-only network namespace where it can, or opt in with PAROPT_TEST_RAY=1"
)


def is_isolated():
    return {name for _, name in socket.if_nameindex()} <= {"lo"} or _has_no_route()


def ray_may_start():
    return is_isolated() or os.environ.get("PAROPT_TEST_RAY") == "1"


def _has_no_route():
    """A new namespace may hold the kernel's tunnel devices too, but they are down."""
    try:
        with open("/proc/net/route") as routes, open("/proc/net/if_inet6") as addresses:
            return len(routes.readlines()) <= 1 and all(a.split()[-1] == "lo" for a in addresses)
    except OSError:
        return False


def pytest_runtest_setup(item):
    if item.get_closest_marker("ray") and not ray_may_start():
        pytest.skip(NO_RAY)
    if item.get_closest_marker("offline") and not is_isolated():
        pytest.skip("needs a loopback-only network namespace: run `make test`")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped under CI: {report.longrepr}"
    return report
