"""Fits that were consulted, but not tuned on: from Moré, Garbow and Hillstrom's collection (1981).

Each runs from its standard start and from ten times that. Outputs are the whole residuals, unless
the problem has data.
"""

from __future__ import annotations

import numpy as np
from numpy import arange, cos, exp, sin, sqrt

from benchmarks.fits.problems import Fit


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def freudenstein_roth(x):
    return x[0] + np.array([(5 - x[1]) * x[1] - 2, (x[1] + 1) * x[1] - 14]) * x[1]


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1], exp(-x[0]) + exp(-x[1])])


def brown_badly_scaled(x):
    return np.array([x[0], x[1], x[0] * x[1]])


def beale(x):
    return x[0] * (1 - x[1] ** arange(1, 4))


def jennrich_sampson(x):
    return exp(arange(1, 11) * x[0]) + exp(arange(1, 11) * x[1])


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def bard(x):
    u = arange(1, 16)
    return x[0] + u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def box_3d(x):
    t = arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return np.array([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return np.array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


def brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs(x):
    t = arange(1, 14) / 10
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4])


def penalty(x):
    return np.append(sqrt(1e-5) * (x - 1), x @ x - 0.25)


def broyden_tridiagonal(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


_BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39]
_TABLE = [  # The model, its data, the start, and the least sum of squares.
    (rosenbrock, 0, [-1.2, 1], 0),
    (freudenstein_roth, [13, 29], [0.5, -2], 0),
    (powell_badly_scaled, [1, 1.0001], [0, 1], 0),
    (brown_badly_scaled, [1e6, 2e-6, 2], [1, 1], 0),
    (beale, [1.5, 2.25, 2.625], [1, 1], 0),
    (jennrich_sampson, 2 + 2 * arange(1, 11), [0.3, 0.4], 124.3621824),
    (helical_valley, 0, [-1, 0, 0], 0),
    (bard, _BARD, [1, 1, 1], 8.214877307e-3),
    (box_3d, 0, [0, 10, 20], 0),
    (powell_singular, 0, [3, -1, 0, 1], 0),
    (wood, 0, [-3, -1, -3, -1], 0),
    (brown_dennis, 0, [25, 5, -5, -1], 85822.20163),
    (biggs, biggs([1, 10, 1, 5, 4, 3]), [1, 2, 1, 1, 1, 1], 0),
    (penalty, 0, arange(1, 11), 7.087651467e-5),
    (broyden_tridiagonal, 0, [-1] * 12, 0),
]


def held_out() -> list[Fit]:
    return [
        Fit(f"{model.__name__} {far}", model, np.array(data), far * np.array(start, float), best)
        for model, data, start, best in _TABLE
        for far in (1, 10)
    ]
