"""Variables of any size, and ends that are true."""

import math

import numpy as np
import pytest
from auto_driver import QUIET, ellipsoid, rosenbrock

import paropt
from paropt.solvers.auto import Auto

pytestmark = pytest.mark.usefixtures("seed")


def minimize(function, bounds, **options):
    options = QUIET | {"width": 4} | options
    return paropt.minimize(function, bounds, **options)


@pytest.mark.parametrize("side", [1e5, 1e6, 1e20, 1e300])
@pytest.mark.parametrize("x0", [[-1.2, 1], [0, 0], None])
def test_a_big_number_may_stand_for_no_bound(side, x0):
    assert minimize(rosenbrock, [(-side, side)] * 2, x0=x0, target=1e-8).status == "target"


@pytest.mark.parametrize(
    ("bounds", "x0", "units"),
    [
        ((0, None), [1e-9, 1], [1, 1]),
        ((0, None), [1e-25, 1e-300], [1, 1]),
        ((0, None), [1e9, 1], [1, 1]),
        ((None, None), [0, 0], [1e9, 1e-9]),
        ((0, 1e20), None, [1, 1]),
        ((0, 1e12), None, [1, 1e11]),
        ((0, 1), None, [1e-10, 0.1]),
        ((0, 1e7), [1, 1], [1e6, 1]),
    ],
)
def test_a_variables_size_may_be_far_from_its_start_and_its_range(bounds, x0, units):
    bowl = ellipsoid(2, 10, centre=np.array([3, 4]))
    result = minimize(lambda x: bowl(x / units), [bounds] * 2, x0=x0)
    assert result.fun < 1e-9
    assert result.success


def test_a_narrow_well_far_from_zero():
    def well(x):
        return (x[1] - 1) ** 2 - math.exp(-((x[0] - 1.6e9 - 1) ** 2) / 100)

    assert minimize(well, [(None, None)] * 2, x0=[1.6e9, 0]).fun < -1 + 1e-8


def test_a_start_at_the_minimum_is_soon_confirmed():
    assert minimize(rosenbrock, [(-3, 4)] * 2, x0=[1, 1], max_evals=300).success


def test_a_tolerance_ends_the_run_and_a_looser_one_sooner():
    loose, tight = (
        minimize(rosenbrock, [(-3, 4)] * 3, solver=Auto(tolerance=each)) for each in (1e-3, 1e-10)
    )
    assert (loose.status, tight.status) == ("converged", "converged")
    assert loose.fun < 1e-2 and tight.fun < 1e-9
    assert loose.nfev < tight.nfev < 1000


def test_a_start_that_is_zero_but_for_rounding_gives_no_scale():
    """An earlier run's best point is often such a start."""
    result = paropt.minimize(
        lambda x: (x[0] - 1) ** 2 + 3 * (x[1] - 0.5) ** 2,
        [(-3, 3)] * 2,
        x0=[6e-8, 0],
        width=4,
        max_evals=60,
        **QUIET,
    )
    assert result.fun < 1e-8
