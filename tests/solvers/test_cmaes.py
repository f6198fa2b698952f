import numpy as np
import pytest
from auto_driver import ellipsoid, rosenbrock

import paropt


def cmaes(function, bounds, **options):
    return paropt.minimize(function, bounds, solver="cmaes", backend="serial", seed=1, **options)


@pytest.mark.parametrize("width", [1, 3, 16])
def test_cmaes_solves_a_curved_valley_in_full_rounds(width):
    result = cmaes(rosenbrock, [(-3, 4)] * 3, width=width, target=1e-10)
    assert result.status == "target"
    assert result.history.x[0] == pytest.approx([0.5] * 3)
    assert result.rounds <= result.nfev / width + 1


def test_cmaes_finds_an_optimum_on_the_bounds():
    result = cmaes(lambda x: x[0] - x[1] + (x[2] - 0.3) ** 2, [(0, 1)] * 3, width=8, max_evals=1500)
    assert result.x == pytest.approx([0, 1, 0.3], abs=1e-6)


def test_cmaes_learns_scales_alone_with_many_variables():
    result = cmaes(lambda x: np.sum((x - 1) ** 2), [(-5, 5)] * 120, width=4, max_evals=6000)
    assert result.fun < 1


def test_cmaes_learns_a_slanting_valley_and_uses_only_the_order_of_the_values():
    valley, options = ellipsoid(4), {"width": 8, "max_evals": 2400}
    plain, warped = (
        cmaes(f, [(-5, 5)] * 4, **options) for f in (valley, lambda x: valley(x) ** 0.1)
    )
    assert plain.fun < 1e-8
    assert np.array_equal(plain.history.x[:1000], warped.history.x[:1000])
