"""Problems with two or three objectives, each with a reference front from a long run of NSGA-II."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2

from benchmarks.fronts.__main__ import cached
from benchmarks.fronts.peers import evolve
from benchmarks.fronts.problems import Case, biobj, from_pymoo
from paropt.protocol import Array

ENGINEERING = {"welded_beam": 2, "truss2d": 2, "carside": 3, "bnh": 2, "osy": 2, "tnk": 2, "srn": 2}
"""pymoo's problems with limits, and how many objectives each has."""

REFERENCE_POINTS = 20_000


def early_fronts(cache: Path | None) -> dict[str, list[Case]]:
    limited = [from_pymoo(name, [0] * count, [1] * count) for name, count in ENGINEERING.items()]
    traded = [_violation_as_objective(case) for case in limited if case.objectives == 2]
    pairs = biobj(range(2, 56, 9), instance=2, dim=3) + biobj(range(6, 56, 9), instance=3)
    suites = {
        "Engineering": limited,
        "Their violation as an objective": traded,
        "BBOB pairs": pairs,
    }
    return {name: [_with_reference(c, cache) for c in cases] for name, cases in suites.items()}


def _violation_as_objective(case: Case) -> Case:
    """As in Tanabe and Ishibuchi's suite of real problems (2020)."""
    limited: Callable[[Array], Array] = case.outputs

    def outputs(points: Array) -> Array:
        objectives, constraints = np.hsplit(limited(points), [2])
        return np.column_stack([objectives, np.maximum(constraints, 0).sum(axis=1)])

    name = f"{case.name} and the violation"
    return replace(case, name=name, outputs=outputs, ideal=np.zeros(3), nadir=np.ones(3))


def _with_reference(case: Case, cache: Path | None) -> Case:
    def front() -> Array:
        rows = evolve(NSGA2(100), case, REFERENCE_POINTS)
        rows = rows[(rows[:, case.objectives :] <= 0).all(axis=1) & np.isfinite(rows).all(axis=1)]
        return rows[moocore.is_nondominated(rows[:, : case.objectives])]

    rows = cached(cache, f"reference {case.name}", front)
    objectives = rows[:, : case.objectives]
    case = replace(case, ideal=objectives.min(axis=0), nadir=objectives.max(axis=0))
    return replace(case, reference=case.hypervolume(rows))
