"""Runs a search of ``auto`` alone, with no scheduler."""

import numpy as np

from paropt.protocol import Gradient, Measure, Measured, Problem
from paropt.solvers.auto.member import Quorum, from_values
from paropt.solvers.auto.state import SharedState


def problem(dim, width=1, low=-5.0, high=5.0, integer=False, has_gradient=False):
    lower, upper = np.full(dim, low), np.full(dim, high)
    flags = np.broadcast_to(integer, dim)
    return Problem(lower, upper, (lower + upper) / 2, width, flags, has_gradient=has_gradient)


def shared_state(*args, **options):
    return SharedState(problem(*args, **options))


def evaluate(shared, function, points):
    """``function`` returns a number, or the ``Measured`` of its point."""
    rows = [function(x) for x in shared.box.to_user(points)]
    plain = not isinstance(rows[0], Measured)
    measured = from_values(np.array(rows, dtype=float)) if plain else Measured.join(rows)
    shared.record(points, measured)
    return measured


def drive(shared, search, function, limit=20_000, gradient=None):
    """Answers the search until it ends, waits or has had ``limit`` points. Returns batch sizes."""
    sizes, answer = [], None
    while sum(sizes) < limit:
        try:
            with np.errstate(all="ignore"):
                request = search.send(answer)
        except StopIteration:
            break
        if isinstance(request, Gradient):
            answer = shared.box.scale * [gradient(x) for x in shared.box.to_user(request.points)]
        elif request is None:
            break
        else:
            points = request.points if isinstance(request, Measure | Quorum) else request
            answer = evaluate(shared, function, points)
            if isinstance(request, Quorum):
                answer = answer, np.zeros(len(points), dtype=bool)
            elif points is request:
                answer = answer.values
            sizes.append(len(points))
    return sizes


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
