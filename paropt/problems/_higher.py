"""The formulas of the test problems in more than two variables, each followed by its gradient."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from paropt.problems._benchmark import columns, floats, partials
from paropt.protocol import Array

_POWERS = np.arange(1, 5)


def _neumaier_2_residuals(x: Array) -> Array:
    return np.array([8, 18, 44, 114]) - (x[..., np.newaxis] ** _POWERS).sum(axis=-2)


def neumaier_2(points: ArrayLike) -> Array:
    return (_neumaier_2_residuals(floats(points)) ** 2).sum(axis=-1)


def neumaier_2_gradient(points: ArrayLike) -> Array:
    x = floats(points)
    slopes = _POWERS * x[..., np.newaxis] ** (_POWERS - 1)
    return -2 * (slopes * _neumaier_2_residuals(x)[..., np.newaxis, :]).sum(axis=-1)


def _powell_terms(points: ArrayLike) -> tuple[Array, Array, Array, Array]:
    x = floats(points)
    n = x.shape[-1] // 4
    a, b, c, d = (x[..., i * n : (i + 1) * n] for i in range(4))
    return a + 10 * b, c - d, b - 2 * c, a - d


def powell(points: ArrayLike) -> Array:
    p, q, r, s = _powell_terms(points)
    # Squaring twice is many times faster than a fourth power.
    return (p**2 + 5 * q**2 + (r**2) ** 2 + 10 * (s**2) ** 2).sum(axis=-1)


def powell_gradient(points: ArrayLike) -> Array:
    p, q, r, s = _powell_terms(points)
    blocks = [2 * p + 40 * s**3, 20 * p + 4 * r**3, 10 * q - 8 * r**3, -10 * q - 40 * s**3]
    return np.concatenate(blocks, axis=-1)


def rastrigin(points: ArrayLike) -> Array:
    x = floats(points)
    return (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=-1)


def rastrigin_gradient(points: ArrayLike) -> Array:
    x = floats(points)
    return 2 * x + 20 * np.pi * np.sin(2 * np.pi * x)


def wood(points: ArrayLike) -> Array:
    a, b, c, d = columns(points)
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def wood_gradient(points: ArrayLike) -> Array:
    a, b, c, d = columns(points)
    return partials(
        -400 * a * (b - a**2) - 2 * (1 - a),
        200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
        -360 * c * (d - c**2) - 2 * (1 - c),
        180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
    )


# Each row holds a hole's centre in five variables, and then the reciprocal of its depth. The data
# are those of the first International Contest on Evolutionary Optimisation (Bersini et al. 1996).
_FOXHOLES = np.array(
    [
        [9.681, 0.667, 4.783, 9.095, 3.517, 0.806],
        [9.400, 2.041, 3.788, 7.931, 2.882, 0.517],
        [8.025, 9.152, 5.114, 7.621, 4.564, 0.100],
        [2.196, 0.415, 5.649, 6.979, 9.510, 0.908],
        [8.074, 8.777, 3.467, 1.863, 6.708, 0.965],
        [7.650, 5.658, 0.720, 2.764, 3.278, 0.669],
        [1.256, 3.605, 8.623, 6.905, 4.584, 0.524],
        [8.314, 2.261, 4.224, 1.781, 4.124, 0.902],
        [0.226, 8.858, 1.420, 0.945, 1.622, 0.531],
        [7.305, 2.228, 1.242, 5.928, 9.133, 0.876],
        [0.652, 7.027, 0.508, 4.876, 8.807, 0.462],
        [2.699, 3.516, 5.874, 4.119, 4.461, 0.491],
        [8.327, 3.897, 2.017, 9.570, 9.825, 0.463],
        [2.132, 7.006, 7.136, 2.641, 1.882, 0.714],
        [4.707, 5.579, 4.080, 0.581, 9.698, 0.352],
        [8.304, 7.559, 8.567, 0.322, 7.128, 0.869],
        [8.632, 4.409, 4.832, 5.768, 7.050, 0.813],
        [4.887, 9.112, 0.170, 8.967, 9.693, 0.811],
        [2.440, 6.686, 4.299, 1.007, 7.008, 0.828],
        [6.306, 8.583, 6.084, 1.138, 4.350, 0.964],
        [0.652, 2.343, 1.370, 0.821, 1.310, 0.789],
        [5.558, 1.272, 5.756, 9.857, 2.279, 0.360],
        [3.352, 7.549, 9.817, 9.437, 8.687, 0.369],
        [8.798, 0.880, 2.370, 0.168, 1.701, 0.992],
        [1.460, 8.057, 1.336, 7.217, 7.914, 0.332],
        [0.432, 8.645, 8.774, 0.249, 8.081, 0.817],
        [0.679, 2.800, 5.523, 3.049, 2.968, 0.632],
        [4.263, 1.074, 7.286, 5.599, 8.291, 0.883],
        [9.496, 4.830, 3.150, 8.270, 5.079, 0.608],
        [4.138, 2.562, 2.532, 9.661, 5.611, 0.326],
    ]
)


def _foxhole_terms(points: ArrayLike) -> tuple[Array, Array]:
    """Returns the offsets from the centre of each hole, and the depth that each hole adds."""
    offsets = floats(points)[..., np.newaxis, :] - _FOXHOLES[:, :5]
    return offsets, 1 / (_FOXHOLES[:, 5] + (offsets**2).sum(axis=-1))


def shekel(points: ArrayLike) -> Array:
    _, depths = _foxhole_terms(points)
    return -depths.sum(axis=-1)


def shekel_gradient(points: ArrayLike) -> Array:
    offsets, depths = _foxhole_terms(points)
    return 2 * (offsets * depths[..., np.newaxis] ** 2).sum(axis=-2)
