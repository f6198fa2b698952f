"""Random objectives whose true means are known, and cheap solvers for them."""

import numpy as np
from core_helpers import random_search, serial

import paropt

BOX = [(-2, 3)] * 2


def dice():
    return np.random.default_rng(paropt.current_evaluation().seed)


def true_bowl(x):
    return 10 + float(((x - 1) ** 2).sum())


def bowl(x):
    return true_bowl(x) + dice().normal()


def design(x):
    """The true delay is 4 / x, so the cheapest point with a delay under 2 is x = 2."""
    return {"cost": x[0], "delay": 4 / x[0] + 0.3 * (dice().exponential() - 1)}


def insisting(*x):
    """A solver that tries one point and recommends it, so that no model is built."""

    def insist(problem, rng):
        problem.notes.recommended = np.array(x, dtype=float)
        while True:
            yield np.tile(x, (problem.width, 1))

    return insist


def noisy(objective=bowl, bounds=BOX, optimize=None, **options):
    defaults = {"noisy": True, "solver": random_search, "width": 8, "max_evals": 48}
    return serial(objective, bounds, optimize, **defaults | options)


def noisy_design(objective=design, **options):
    defaults = {"output": "cost", "constraints": {"delay": (None, 2)}}
    return noisy(objective, [(1, 4)], **defaults | options)
