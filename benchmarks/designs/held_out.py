"""Designs that were consulted, but not tuned on: engineering classics, and Hock and Schittkowski's.

Each function gives the objective, then what must be at most 0, then what must be 0. Where the
original has no bounds, or only lower ones, a box around its optimum is added.
"""

from __future__ import annotations

import numpy as np
from numpy import exp, log, pi, sin, sqrt

from benchmarks.designs.problems import Design

ROOT2 = sqrt(2)


def spring(wire, coil, turns):
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def welded_beam(weld, length, height, width):
    radius = sqrt(length**2 / 4 + ((weld + height) / 2) ** 2)
    inertia = 2 * ROOT2 * weld * length * (length**2 / 12 + ((weld + height) / 2) ** 2)
    direct, twist = 6000 / (ROOT2 * weld * length), 6000 * (14 + length / 2) * radius / inertia
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 14**2 * (1 - height / 28 * sqrt(30 / 48))
    return [
        1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        sqrt(direct**2 + direct * twist * length / radius + twist**2) - 13600,
        504000 / (width * height**2) - 30000,
        weld - width,
        2.1952 / (height**3 * width) - 0.25,
        6000 - buckling,
    ]


def speed_reducer(b, m, z, l1, l2, d1, d2):
    gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    shafts = 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)
    ratios = [
        27 / (b * m**2 * z),
        397.5 / (b * m**2 * z**2),
        1.93 * l1**3 / (m * z * d1**4),
        1.93 * l2**3 / (m * z * d2**4),
        sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
        sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
        m * z / 40,
        5 * m / b,
        b / (12 * m),
        (1.5 * d1 + 1.9) / l1,
        (1.1 * d2 + 1.9) / l2,
    ]
    return [gears - 1.508 * b * (d1**2 + d2**2) + shafts, *(ratio - 1 for ratio in ratios)]


def three_bar_truss(a, b):
    stiffness = ROOT2 * a**2 + 2 * a * b
    stresses = [(ROOT2 * a + b) / stiffness, b / stiffness, 1 / (a + ROOT2 * b)]
    return [100 * (2 * ROOT2 * a + b), *(2 * stress - 2 for stress in stresses)]


def cantilever(*sides):
    sag = sum(k / side**3 for k, side in zip((61, 37, 19, 7, 1), sides, strict=True))
    return [0.0624 * sum(sides), sag - 1]


def hs39(a, b, c, d):
    return [-a, b - a**3 - c**2, a**2 - b - d**2]


def hs43(a, b, c, d):
    return [
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


def hs64(a, b, c):
    cost = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return [cost, 4 / a + 32 / b + 120 / c - 1]


def hs65(a, b, c):
    return [(a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2 - 48]


def hs66(a, b, c):
    return [0.2 * c - 0.8 * a, exp(a) - b, exp(b) - c]


def hs71(a, b, c, d):
    return [a * d * (a + b + c) + c, 25 - a * b * c * d, a**2 + b**2 + c**2 + d**2 - 40]


def hs77(a, b, c, d, e):
    return [
        (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        a**2 * d + sin(d - e) - 2 * ROOT2,
        b + c**4 * d**2 - 8 - ROOT2,
    ]


def hs93(a, b, c, d, e, f):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    return [
        0.0204 * first + 0.0187 * second + 0.0607 * first * e**2 + 0.0437 * second * f**2,
        2.07 - 0.001 * a * b * c * d * e * f,
        0.00062 * first * e**2 + 0.00058 * second * f**2 - 1,
    ]


def hs104(a, b, c, d, e, f, g, h):
    cost = 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b
    return [
        cost,
        0.0588 * e * g + 0.1 * a - 1,
        0.0588 * f * h + 0.1 * a + 0.1 * b - 1,
        4 * c / e + 2 / (c**0.71 * e) + 0.0588 * g / c**1.3 - 1,
        4 * d / f + 2 / (d**0.71 * f) + 0.0588 * h / d**1.3 - 1,
        1 - cost,
        cost - 4.2,
    ]


def hs111(*x):
    free = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    n = exp(x)
    return [
        np.sum(n * (np.array(free)[:, None] + x - log(n.sum(axis=0))), axis=0),
        n[0] + 2 * n[1] + 2 * n[2] + n[5] + n[9] - 2,
        n[3] + 2 * n[4] + n[5] + n[6] - 1,
        n[2] + n[6] + n[7] + 2 * n[8] + n[9] - 1,
    ]


def tubular_column(diameter, wall):
    buckling = 8 * 2500 * 250**2 / (pi**3 * 0.85e6 * diameter * wall * (diameter**2 + wall**2))
    return [9.82 * diameter * wall + 2 * diameter, 5 / (pi * diameter * wall) - 1, buckling - 1]


_REDUCER = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
_TABLE = [  # The function, its bounds, its best value, and how many equalities it has.
    (spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.0126652328, 0),
    (welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.72485231, 0),
    (speed_reducer, _REDUCER, 2994.471066, 0),
    (three_bar_truss, [(0.001, 1)] * 2, 263.8958434, 0),
    (cantilever, [(0.01, 100)] * 5, 1.33995636, 0),
    (tubular_column, [(2, 14), (0.2, 0.8)], 26.5313279, 0),
    (hs39, [(-4, 4)] * 4, -1.0, 2),
    (hs43, [(-10, 10)] * 4, -44.0, 0),
    (hs64, [(1e-5, 1000)] * 3, 6299.842428, 0),
    (hs65, [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)], 0.9535288567, 0),
    (hs66, [(0, 100), (0, 100), (0, 10)], 0.5181632741, 0),
    (hs71, [(1, 5)] * 4, 17.0140173, 1),
    (hs77, [(-4, 4)] * 5, 0.24150513, 2),
    (hs93, [(0, 20)] * 6, 135.075963, 0),
    (hs104, [(0.1, 10)] * 8, 3.9511634396, 0),
    (hs111, [(-10, 2)] * 10, -47.76109086, 3),
]


def held_out() -> list[Design]:
    return [
        Design(
            function.__name__,
            lambda points, function=function: np.transpose(function(*points.T)),
            *np.array(bounds, dtype=float).T,
            best,
            equalities,
            seed,
        )
        for seed, (function, bounds, best, equalities) in enumerate(_TABLE)
    ]
