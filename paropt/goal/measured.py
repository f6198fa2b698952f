"""Arranges points' outputs as ``Measured``: the arrays that answer a solver's ``Measure``."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from paropt.evaluation import Outputs
from paropt.goal.goal import Goal
from paropt.goal.limits import Limit
from paropt.protocol import INFEASIBLE, Array, Measured

_MOST_COLUMNS = 4096
"""The most elements into which a worst-case limit is taken apart. That is enough for both signs of
2,000 cases. For a whole mesh, the solver's work on the elements would outweigh the rounds that they
save.
"""


def element_counts(goal: Goal, values: Outputs) -> dict[str | None, int]:
    """The number of elements of each envelope that the solver gets, keyed as in ``Goal.envelopes``.

    ``values`` are one point's outputs and fields.
    """
    counts = {name: len(each.elements(values)) for name, each in goal.envelopes.items()}
    return {
        name: count
        for name, count in counts.items()
        if name is None or (isinstance(values[name], float) and count <= _MOST_COLUMNS)
    }


def limited(goal: Goal, values: Outputs, counts: Mapping[str | None, int]) -> list[Array]:
    """Each limited output as a vector. A limit in ``counts`` gives its envelope's elements."""
    return [
        goal.envelopes[name].sign * goal.envelopes[name].elements(values, counts[name])
        if name in counts
        else np.atleast_1d(values[name])
        for name in goal.limits
    ]


def measured(
    goal: Goal,
    values: Array,
    objectives: Array,
    rows: Iterable[Outputs | None],
    lengths: Sequence[int],
    counts: Mapping[str | None, int] | None = None,
) -> Measured:
    """Builds ``Measured`` from the outputs of each point in ``rows``, where a failure is ``None``.

    ``lengths`` are those of a ``Verdict``, or empty while no point has succeeded. ``counts`` comes
    from ``element_counts``.
    """
    *sizes, count = lengths or [0] * (len(goal.limits) + 1)
    counts, envelopes = counts or {}, goal.envelopes
    sizes = [counts.get(name, size) for name, size in zip(goal.limits, sizes, strict=True)]
    elements = np.full((len(values), counts.get(None, 0)), np.nan) if None in envelopes else None
    constraints = np.full((len(values), sum(sizes)), np.nan)
    residuals = np.full((len(values), count), np.nan)
    for i, outputs in enumerate(rows):
        if outputs is None:
            continue
        if any(sizes):
            constraints[i] = np.hstack(limited(goal, outputs, counts))
        if count:
            residuals[i] = goal.loss.for_solver(goal.residuals(outputs))
        if elements is not None and None in counts:
            elements[i] = envelopes[None].elements(outputs, counts[None])
    np.clip(constraints, -INFEASIBLE, INFEASIBLE, out=constraints)
    lower, upper, equal = _edges(tuple(goal.limits.values()), tuple(sizes)).copy()
    edges = (lower, upper, equal.astype(bool))
    names = _names(tuple(goal.limits), tuple(sizes))
    return Measured(values, objectives, residuals, constraints, *edges, elements, names)


@functools.lru_cache(maxsize=8)
def _names(names: tuple[str, ...], sizes: tuple[int, ...]) -> tuple[str, ...]:
    """Each name, repeated for each of its elements."""
    return tuple(name for name, size in zip(names, sizes, strict=True) for _ in range(size))


@functools.lru_cache(maxsize=8)
def _edges(limits: tuple[Limit, ...], sizes: tuple[int, ...]) -> Array:
    """Three rows with a column for each limited element: its two edges, and 1 for an equality."""
    parts = [
        np.array([np.broadcast_to(part, size) for part in (*limit.edges, limit.equal)])
        for limit, size in zip(limits, sizes, strict=True)
        if size
    ]
    return np.hstack([np.empty((3, 0)), *parts])
