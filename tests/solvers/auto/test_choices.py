"""auto on names that move the other variables' optimum, and on catalogues."""

import numpy as np
import pytest
from auto_driver import QUIET

import paropt

pytestmark = pytest.mark.usefixtures("seed")

RNG = np.random.default_rng(3)
CENTRES, COSTS = RNG.uniform(-4, 4, (7, 3)), RNG.permutation(7) / 4


def named(count):
    return paropt.Choice({f"name {i}": i for i in range(count)})


BOUNDS = [named(7), *[(-5, 5)] * 3]


def residuals(x):
    name = int(x[0])
    return np.append(np.array(x[1:], dtype=float) - CENTRES[name], np.sqrt(COSTS[name] + 1))


def cost(x):
    return float(np.sum(residuals(x) ** 2))


@pytest.mark.parametrize("options", [{}, {"width": 1}, {"width": 24}, {"asynchronous": True}])
def test_a_name_is_judged_after_the_reals_have_followed_it(options):
    result = paropt.minimize(
        cost, BOUNDS, max_evals=480, target=1 + 1e-6, **QUIET | {"width": 8} | options
    )
    assert result.status == "target"


def test_so_it_is_in_a_fit():
    result = paropt.least_squares(
        residuals, BOUNDS, max_evals=240, target=1 + 1e-6, width=8, **QUIET
    )
    assert result.status == "target"


def test_the_best_name_within_a_limit_is_not_the_best_without():
    edge = CENTRES[COSTS.argmin(), 0] + np.array([1.5, 20])
    least = (1 + COSTS + np.maximum(edge[0] - CENTRES[:, 0], 0) ** 2).min()
    assert 1 < least < 3.25
    result = paropt.minimize(
        lambda x: {"cost": cost(x), "first": x[1]},
        BOUNDS,
        output="cost",
        constraints={"first": tuple(edge)},
        max_evals=320,
        target=least + 1e-6,
        width=8,
        **QUIET,
    )
    assert result.status == "target"


def test_what_each_name_does_carries_over_to_untried_combinations():
    costs = np.random.default_rng(0).random((5, 6))
    result = paropt.minimize(
        lambda x: costs[range(5), list(map(int, x))].sum(),
        [named(6)] * 5,
        max_evals=120,  # of 7776
        target=costs.min(axis=1).sum() + 1e-9,
        width=8,
        **QUIET,
    )
    assert result.status == "target"


def test_the_pressure_vessel_gets_its_best_plates():
    def vessel(x):
        shell, head, radius, length = x
        price = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        price += shell**2 * (3.1661 * length + 19.84 * radius)
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        walls = np.array([shell / 0.0193, head / 0.00954]) - radius
        return {"price": price, "walls": walls, "volume": volume}

    plates = paropt.Real(0.0625, 6.1875, step=0.0625)
    result = paropt.minimize(
        vessel,
        [plates, plates, (10, 200), (10, 200)],
        output="price",
        constraints={"walls": (0, None), "volume": (1_296_000, None)},
        max_evals=400,
        target=6059.715,
        width=8,
        **QUIET,
    )
    assert result.fun == pytest.approx(6059.714, abs=1e-3)
