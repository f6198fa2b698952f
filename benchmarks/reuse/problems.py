"""Studies of three kinds, and the same studies with a bound or a limit moved by a tenth."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.designs.held_out import held_out
from benchmarks.designs.problems import EQUALITY, Design, cec2006
from benchmarks.fits.nist import regressions
from paropt.protocol import Array

TENTH = 0.1
ACCURACY = 1e-4
"""A study is solved within this share of its least value, or of 0.01 if that is more."""


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    measure: Callable[[Array], tuple[Any, Array]]
    """Gives the objective or the residuals, and the limited outputs."""

    lower: Array
    upper: Array
    x: Array
    """The best point or, before ``solved``, a point near it."""

    floors: Array
    ceilings: Array
    is_fit: bool = False

    def objective(self, x: Array) -> float:
        head = self.measure(x)[0]
        return float(head @ head if self.is_fit else head)

    @functools.cached_property
    def target(self) -> float:
        best = self.objective(self.x)
        return best + ACCURACY * (best if self.is_fit else max(abs(best), 0.01))

    def arguments(self) -> dict[str, Any]:
        limits = {"g": (self.floors, self.ceilings)} if len(self.floors) else None
        bounds = list(zip(self.lower, self.upper, strict=True))
        return {
            "bounds": bounds,
            "output": "f",
            "constraints": limits,
            "least_squares": self.is_fit,
        }

    def outputs(self, x: Array) -> dict[str, Any]:
        head, limited = self.measure(x)
        return {"f": head, "g": limited} if len(limited) else {"f": head}

    def solved(self, starts: int = 1) -> Study | None:
        """With the best point that SciPy's SLSQP finds. ``None`` if it finds no feasible one."""
        sides, rng = self.upper - self.lower, np.random.default_rng(0)
        first = np.clip((self.x - self.lower) / sides, 0, 1)
        size = max(abs(self.objective(self.x)), 1e-2 * (not self.is_fit))

        def margins(u: Array) -> Array:
            limited = self.measure(self.lower + sides * u)[1]
            both = np.concatenate([limited - self.floors, self.ceilings - limited, [0.0]])
            return both[np.isfinite(np.concatenate([self.floors, self.ceilings, [0.0]]))]

        found = [
            optimize.minimize(
                lambda u: self.objective(self.lower + sides * u) / size,
                start,
                method="SLSQP",
                jac="3-point",
                bounds=[(0, 1)] * len(first),
                constraints={"type": "ineq", "fun": margins},
                options={"ftol": 1e-13, "maxiter": 300},
            )
            for start in [first, *rng.random((starts - 1, len(first)))]
        ]
        best = min(
            (each for each in found if margins(each.x).min() > -1e-7 and np.isfinite(each.fun)),
            key=lambda each: each.fun,
            default=None,
        )
        return best and replace(self, x=self.lower + sides * best.x)


def with_bound_moved(study: Study, rng: np.random.Generator) -> Study | None:
    """One variable's bound cuts the best point off, by half of a tenth of its range.

    The other study of the pair has that bound a tenth further out. See ``pair``.
    """
    sides = study.upper - study.lower
    room = np.array([study.upper - study.x, study.x - study.lower]) > 2 * TENTH * sides
    is_inside = (study.lower + 1e-6 * sides < study.x) & (study.x < study.upper - 1e-6 * sides)
    for side, i in rng.permutation(np.argwhere(room & is_inside)):
        ends = [study.lower.copy(), study.upper.copy()]
        ends[side][i] = study.x[i] + (1 - 2 * side) * TENTH / 2 * sides[i]
        if moved := replace(study, lower=ends[0], upper=ends[1]).solved():
            return moved
    return None


def widened(study: Study, whole: Study) -> Study:
    """The bound that ``with_bound_moved`` has drawn in moves out by a tenth of the whole range."""
    step = TENTH * (whole.upper - whole.lower)
    lower = np.maximum(study.lower - step, whole.lower)
    return replace(whole, lower=lower, upper=np.minimum(study.upper + step, whole.upper))


def with_limit_moved(study: Study, rng: np.random.Generator) -> Study | None:
    """An active limit moves by what its output changes when the variables change by a tenth.

    For a stress that goes with one over a size, that is a tenth of the stress.
    """
    limited, steps = study.measure(study.x)[1], 1e-6 * np.diag(study.x)
    changes = np.array([study.measure(study.x - step)[1] - limited for step in steps]) / 1e-6
    moves = TENTH * np.linalg.norm(changes, axis=0)
    is_active = np.isinf(study.floors) & (study.ceilings - limited < 1e-4 * moves)
    for i in rng.permutation(np.flatnonzero(is_active)):
        ceilings = study.ceilings.copy()
        ceilings[i] += rng.choice([-1, 1]) * moves[i]
        if moved := replace(study, ceilings=ceilings).solved():
            return moved
    return None


def _design(design: Design) -> Study | None:
    def measure(x: Array) -> tuple[float, Array]:
        row = design.outputs(x[None])[0]
        return row[0], row[1:]

    is_equal = np.arange(len(measure(design.start)[1]))[::-1] < design.equalities
    floors, ceilings = np.where(is_equal, -EQUALITY, -np.inf), np.where(is_equal, EQUALITY, 0.0)
    study = Study(design.name, measure, design.lower, design.upper, design.start, floors, ceilings)
    return study.solved(starts=6)


def _fit(name: str) -> Study | None:
    """Each parameter lies between 0.3 and 2.5 times its certified value."""
    each, none = regressions()[name], np.empty(0)
    lower, upper = np.sort([0.3 * each.certified, 2.5 * each.certified], axis=0)
    return Study(
        name,
        lambda x: (each.model(x) - each.y, none),
        lower,
        upper,
        each.certified,
        none,
        none,
        True,
    )


def _one_number(function: int, dim: int) -> Study | None:
    """A function of BBOB, shifted so that its least value is 1."""
    import cocoex

    problem, none = cocoex.BareProblem("bbob", function, dim, 1), np.empty(0)
    return Study(
        f"f{function}, n = {dim}",
        lambda x: (problem(x) - problem.best_value() + 1, none),
        np.full(dim, -5.0),
        np.full(dim, 5.0),
        np.array(problem.best_parameter()),
        none,
        none,
    )


@functools.cache
def studies(kind: str, is_held_out: bool) -> list[Study]:
    """The held-out studies were first run when the searches were finished."""
    if kind == "designs":
        chosen = [each for each in cec2006() if each.name in ("g4", "g6", "g7", "g9", "g10", "g16")]
        found = map(_design, held_out()[::2] if is_held_out else chosen)
    elif kind == "fits":
        names = ("Misra1a", "Chwirut2", "DanWood", "Rat42", "Kirby2", "MGH09")
        found = map(
            _fit, ("Misra1c", "Chwirut1", "Rat43", "BoxBOD", "Roszman1") if is_held_out else names
        )
    else:
        cases = (
            [(2, 4), (9, 6), (11, 3), (14, 8), (12, 3)]
            if is_held_out
            else [(1, 8), (8, 4), (10, 5), (14, 3), (6, 3)]
        )
        found = (_one_number(*case) for case in cases)
    return [study for study in found if study is not None]
