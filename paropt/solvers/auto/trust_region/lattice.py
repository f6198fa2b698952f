"""Puts a step's discrete variables on their levels, by branch and bound on its last program."""

from __future__ import annotations

import heapq
import itertools
from dataclasses import replace

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.trust_region.qp import Program
from paropt.solvers.auto.trust_region.variables import Variables

MOST_NODES = 150
"""Each is a quadratic program. More find better roundings, and take the solver's own time."""


def roundings(
    program: Program, variables: Variables, origin: Array, scale: Array, count: int
) -> list[Array]:
    """Up to ``count`` points on the levels that meet the program's limits, the best first.

    The program's steps are from ``origin``, in units of ``scale``.
    """
    discrete, order = variables.discrete, itertools.count()
    waiting: list[tuple[float, int, Program]] = []
    found: list[tuple[float, int, Array]] = []
    node: Program | None = program
    for _ in range(MOST_NODES + 2 * int(discrete.sum())):
        if node is None:
            is_enough = (
                len(found) >= count and waiting and waiting[0][0] >= sorted(found)[count - 1][0]
            )
            if not waiting or is_enough:
                break
            node = heapq.heappop(waiting)[2]
        solution = node.solve()
        if solution is None:
            node = None
            continue
        cost, x = node.cost(solution.step), origin + scale * solution.step
        nearest = variables.snap(x)
        off = np.where(discrete, np.abs(nearest - x) / scale, 0.0)
        if off.max() < 1e-7:
            found.append((cost, next(order), nearest))
            node = None
            continue
        j = int(off.argmax())
        high, low = node.high.copy(), node.low.copy()
        high[j] = (variables.beside(x, -1)[j] - origin[j]) / scale[j]
        low[j] = (variables.beside(x, 1)[j] - origin[j]) / scale[j]
        near, far = replace(node, high=high), replace(node, low=low)
        if nearest[j] > x[j]:
            near, far = far, near
        if (far.low <= far.high + 1e-12).all():
            heapq.heappush(waiting, (cost, next(order), far))
        node = near if (near.low <= near.high + 1e-12).all() else None
    return [x for _, _, x in sorted(found)[:count]]
