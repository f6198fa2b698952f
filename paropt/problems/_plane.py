"""The formulas of the test problems in two variables, each followed by its gradient."""

from __future__ import annotations

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.typing import ArrayLike

from paropt.problems._benchmark import columns, partials
from paropt.protocol import Array


def ackley(points: ArrayLike) -> Array:
    x, y = columns(points)
    funnel = -20 * exp(-0.2 * np.sqrt(0.5 * (x**2 + y**2)))
    return funnel - exp(0.5 * (cos(2 * pi * x) + cos(2 * pi * y))) + np.e + 20


def booth(points: ArrayLike) -> Array:
    x, y = columns(points)
    return (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2


def booth_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return partials(10 * x + 8 * y - 34, 8 * x + 10 * y - 38)


_BRANIN_RIPPLE = 10 * (1 - 1 / (8 * pi))


def _branin_valley(x: Array, y: Array) -> Array:
    return y - 1.275 * (x / pi) ** 2 + 5 * x / pi - 6


def branin(points: ArrayLike) -> Array:
    x, y = columns(points)
    return _branin_valley(x, y) ** 2 + _BRANIN_RIPPLE * cos(x) + 10


def branin_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    by_y = 2 * _branin_valley(x, y)
    return partials(by_y * (5 / pi - 2.55 * x / pi**2) - _BRANIN_RIPPLE * sin(x), by_y)


def camel(points: ArrayLike) -> Array:
    x, y = columns(points)
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


def camel_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return partials(8 * x - 8.4 * x**3 + 2 * x**5 + y, x - 8 * y + 16 * y**3)


def dekkers_aarts(points: ArrayLike) -> Array:
    x, y = columns(points)
    r2 = x**2 + y**2
    return 1e5 * x**2 + y**2 - r2**2 + 1e-5 * r2**4


def dekkers_aarts_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    r2 = x**2 + y**2
    radial = 8e-5 * r2**3 - 4 * r2
    return partials(x * (2e5 + radial), y * (2 + radial))


def _goldstein_price_factors(points: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """Returns u and v, which are linear in x and y, and the usual two factors as their quartics."""
    x, y = columns(points)
    u, v = x + y, 2 * x - 3 * y
    first = 1 + (u + 1) ** 2 * (19 - 14 * u + 3 * u**2)
    second = 30 + v**2 * (18 - 16 * v + 3 * v**2)
    return u, v, first, second


def goldstein_price(points: ArrayLike) -> Array:
    _, _, first, second = _goldstein_price_factors(points)
    return first * second


def goldstein_price_gradient(points: ArrayLike) -> Array:
    u, v, first, second = _goldstein_price_factors(points)
    by_u = 12 * (u + 1) * (u - 1) * (u - 2) * second
    by_v = 12 * v * (v - 1) * (v - 3) * first
    return partials(by_u + 2 * by_v, by_u - 3 * by_v)


def himmelblau(points: ArrayLike) -> Array:
    x, y = columns(points)
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def himmelblau_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    a, b = x**2 + y - 11, x + y**2 - 7
    return partials(4 * x * a + 2 * b, 2 * a + 4 * y * b)


def modified_himmelblau(points: ArrayLike) -> Array:
    x, y = columns(points)
    return himmelblau(points) + 0.1 * ((x - 3) ** 2 + (y - 2) ** 2)


def modified_himmelblau_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return himmelblau_gradient(points) + 0.2 * partials(x - 3, y - 2)


def _hosaki_quartic(x: Array) -> Array:
    return 1 - 8 * x + 7 * x**2 - 7 * x**3 / 3 + x**4 / 4


def hosaki(points: ArrayLike) -> Array:
    x, y = columns(points)
    return _hosaki_quartic(x) * y**2 * exp(-y)


def hosaki_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    by_x = (x - 1) * (x - 2) * (x - 4) * y**2 * exp(-y)
    return partials(by_x, _hosaki_quartic(x) * y * (2 - y) * exp(-y))


def levi(points: ArrayLike) -> Array:
    x, y = columns(points)
    return (
        sin(3 * pi * x) ** 2
        + (x - 1) ** 2 * (1 + sin(3 * pi * y) ** 2)
        + (y - 1) ** 2 * (1 + sin(2 * pi * y) ** 2)
    )


def levi_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return partials(
        3 * pi * sin(6 * pi * x) + 2 * (x - 1) * (1 + sin(3 * pi * y) ** 2),
        3 * pi * (x - 1) ** 2 * sin(6 * pi * y)
        + 2 * (y - 1) * (1 + sin(2 * pi * y) ** 2)
        + 2 * pi * (y - 1) ** 2 * sin(4 * pi * y),
    )


def matyas(points: ArrayLike) -> Array:
    x, y = columns(points)
    return 0.26 * (x**2 + y**2) - 0.48 * x * y


def matyas_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return partials(0.52 * x - 0.48 * y, 0.52 * y - 0.48 * x)


def mccormick(points: ArrayLike) -> Array:
    x, y = columns(points)
    return sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1


def mccormick_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return partials(cos(x + y) + 2 * (x - y) - 1.5, cos(x + y) - 2 * (x - y) + 2.5)


def rosenbrock(points: ArrayLike) -> Array:
    x, y = columns(points)
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


def rosenbrock_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    return partials(-400 * x * (y - x**2) - 2 * (1 - x), 200 * (y - x**2))


def _schaffer_damping(x: Array, y: Array) -> Array:
    return 1 + 0.001 * (x**2 + y**2)


def schaffer_2(points: ArrayLike) -> Array:
    x, y = columns(points)
    return 0.5 + (sin(x**2 - y**2) ** 2 - 0.5) / _schaffer_damping(x, y) ** 2


def schaffer_2_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    t = x**2 - y**2
    return _schaffer_gradient(x, y, sin(t) ** 2, sin(2 * t))


def schaffer_4(points: ArrayLike) -> Array:
    # Usually written with |x² - y²|, which changes nothing because the cosine is even.
    x, y = columns(points)
    return 0.5 + (cos(sin(x**2 - y**2)) ** 2 - 0.5) / _schaffer_damping(x, y) ** 2


def schaffer_4_gradient(points: ArrayLike) -> Array:
    x, y = columns(points)
    t = x**2 - y**2
    return _schaffer_gradient(x, y, cos(sin(t)) ** 2, -sin(2 * sin(t)) * cos(t))


def _schaffer_gradient(x: Array, y: Array, wave: Array, wave_slope: Array) -> Array:
    """Returns the gradient, given the wave and its derivative by x² - y²."""
    damping = _schaffer_damping(x, y)
    across = 2 * wave_slope / damping**2
    outward = -0.004 * (wave - 0.5) / damping**3
    return partials(x * (outward + across), y * (outward - across))
