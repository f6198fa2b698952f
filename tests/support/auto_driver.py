"""Problems and functions for the tests of ``auto``."""

import numpy as np

from paropt.protocol import Problem

QUIET = {"backend": "serial", "progress": False, "seed": 0}


def problem(dim, width=1, low=-5.0, high=5.0, integer=False, has_gradient=False):
    lower, upper = np.full(dim, low), np.full(dim, high)
    flags = np.broadcast_to(integer, dim)
    return Problem(lower, upper, (lower + upper) / 2, width, flags, has_gradient=has_gradient)


def rosenbrock(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def rastrigin(x):
    """With its minimum, 0, away from the centre."""
    z = x - np.linspace(-2.3, 3.1, len(x))
    return float(np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z)))


def ellipsoid(dim, condition=1e6, centre=1.3):
    """A slanting quadratic with minimum 0."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    root = np.geomspace(1, condition**0.5, dim)[:, None] * rotation
    return lambda x: float(np.sum((root @ (x - centre)) ** 2))
