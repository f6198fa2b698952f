"""What the benchmarks of designs and fits share: rounds, rounded outputs, and the score."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from paropt import Result
from paropt.protocol import Array

ROUNDS = 64
CHECKPOINTS = np.array([4, 8, 16, 32, 64])
TARGETS = np.logspace(0, -6, 13)
SETTINGS = {"1": (1, None), "8": (8, None), "32": (32, None), "8, six digits": (8, 6)}
"""Workers, and the significant digits of the outputs."""


class Case(Protocol):
    name: str
    start: Array
    lower: Array
    upper: Array

    def outputs(self, points: Array) -> Array:
        """A row for each point."""

    def errors(self, outputs: Array) -> Array: ...


class Over(BaseException):
    """The rounds have run out, or every target is met. No optimizer takes it for a failed point."""


def rounded(values: Array, digits: int | None) -> Array:
    if digits is None:
        return values
    printed = [float(f"{value:.{digits - 1}e}") for value in values.ravel().tolist()]
    return np.reshape(printed, values.shape)


class Trial:
    """One case as a function that counts rounds as paropt does: a repeated point is free."""

    def __init__(
        self,
        case: Any,
        width: int,
        digits: int | None = None,
        rounds: int = ROUNDS,
        seed: int = 0,
        enough: float = TARGETS[-1],
    ) -> None:
        self.case, self.width, self.digits, self.rounds = case, width, digits, rounds
        self.seed, self._enough = seed, enough
        self._seen: dict[bytes, Array] = {}
        self.errors: list[float] = []
        """Each round's least error, from the true outputs."""

    @property
    def over(self) -> bool:
        return len(self.errors) >= self.rounds or min(self.errors, default=np.inf) <= self._enough

    def __call__(self, points: Array) -> Array:
        """``evaluate``, for an optimizer that only an exception can stop."""
        if self.over:
            raise Over
        return self.evaluate(points)

    def evaluate(self, points: Array) -> Array:
        points = np.clip(np.atleast_2d(points), self.case.lower, self.case.upper)
        new = {x.tobytes(): x for x in points if x.tobytes() not in self._seen}
        if new:
            with np.errstate(all="ignore"):
                true = self.case.outputs(np.array(list(new.values())))
                errors = np.nan_to_num(self.case.errors(true), nan=np.inf, posinf=np.inf)
            self._seen.update(zip(new, rounded(true, self.digits), strict=True))
            self.errors += np.minimum.reduceat(errors, range(0, len(new), self.width)).tolist()
        return np.array([self._seen[x.tobytes()] for x in points])

    def options(self) -> dict[str, Any]:
        """For a run of paropt on ``evaluate``."""
        return {
            "x0": self.case.start,
            "seed": self.seed,
            "backend": "serial",
            "vectorized": True,
            "width": self.width,
            "max_evals": self.rounds * self.width,
            "callback": lambda _: self.over,
            "progress": False,
        }

    def check(self, result: Result) -> None:
        if result.rounds != len(self.errors):
            raise RuntimeError(
                f"paropt counts {result.rounds} rounds, the trial {len(self.errors)}."
            )

    def run(self, solver: Callable[[Trial], None]) -> Array:
        """Returns the least error by the end of each round."""
        with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
            solver(self)
        least = np.minimum.accumulate(self.errors[: self.rounds])
        return np.pad(least, (0, self.rounds - len(least)), mode="edge")


def score(curves: Array) -> float:
    """The share of the targets that are met, averaged over the checkpoints and the cases."""
    return float(np.mean(np.asarray(curves)[..., CHECKPOINTS - 1, None] <= TARGETS))


def compare(
    suites: Mapping[str, Sequence[Case]], solvers: Mapping[str, Callable[[Trial], None]]
) -> None:
    """The command line of a benchmark. Prints a table for each suite."""
    parser = argparse.ArgumentParser(description="Compare auto with its peers, in rounds.")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    options = parser.parse_args()
    for title, cases in suites.items():
        print(f"\n{title}: score (how many of {len(cases)} reach 1e-4 by round {ROUNDS})\n")
        print(f"| Workers | {' | '.join(SETTINGS)} |\n|{'---|' * (len(SETTINGS) + 1)}")
        for name in options.solvers:
            cells = []
            for width, digits in SETTINGS.values():
                kept = options.cache and name != "auto"
                path = options.cache / f"{title} {name} {width} {digits}.npy" if kept else None
                curves = _curves(solvers[name], [Trial(c, width, digits) for c in cases], path)
                cells.append(f"{score(curves):.3f} ({np.sum(curves[:, -1] <= 1e-4)})")
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _curves(solver: Callable[[Trial], None], trials: list[Trial], path: Path | None) -> Array:
    if path and path.exists():
        return np.load(path)
    curves = np.array([trial.run(solver) for trial in trials])
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, curves)
    return curves
