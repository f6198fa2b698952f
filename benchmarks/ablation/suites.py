"""Each benchmark as one number for one seed. A seed also draws the instances or the starts."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.bbob import __main__ as bbob
from benchmarks.bbob import problems as bbob_problems
from benchmarks.calibrations import problems as calibrations
from benchmarks.choices import __main__ as choices
from benchmarks.choices import problems as choice_problems
from benchmarks.designs import __main__ as designs
from benchmarks.designs import trial
from benchmarks.designs.problems import cec2006
from benchmarks.few_points import __main__ as few_points
from benchmarks.few_points.fronts import early_fronts
from benchmarks.few_points.problems import tuning
from benchmarks.fits import __main__ as fits
from benchmarks.fits.nist import regressions
from benchmarks.fits.problems import Fit, nist
from benchmarks.fronts import __main__ as fronts
from benchmarks.fronts import problems as front_problems
from benchmarks.large_designs import __main__ as large_designs
from benchmarks.large_designs.problems import family

Scores = dict[str, float]
"""By problem."""

LARGE_TARGETS = np.logspace(-1, -3, 9)
"""Of a large design's excess mass."""


def one_number(seed: int, width: int, output: str = "exact", dims=(5, 10)) -> Scores:
    scores = {}
    for case in (case for case in bbob_problems.cases(seed + 1) if case.dim in dims):
        run = bbob_problems.Trial(case, width, output)
        with contextlib.suppress(bbob_problems.Over):
            bbob.auto(run)
        scores[f"f{case.function}, n = {case.dim}"] = bbob_problems.score(run.curve())
    return scores


def _in_rounds(solver, cases, seed: int, width: int, digits: int | None) -> Scores:
    return {
        c.name: trial.score(trial.Trial(c, width, digits, seed=seed).run(solver)) for c in cases
    }


def design(seed: int, width: int, digits: int | None = None, cases=cec2006) -> Scores:
    moved = [replace(case, seed=case.seed + 100 * seed) for case in cases()]
    return _in_rounds(designs.auto, moved, seed, width, digits)


def fit(seed: int, width: int, digits: int | None = None, cases=nist) -> Scores:
    return _in_rounds(fits.auto, cases(), seed, width, digits)


def calibration(seed: int, folder: Path) -> Scores:
    """The first 64 rounds, from two starts for each seed, because the starts matter much."""
    return {
        f"{model.name} {start}": calibrations.score(fits.auto, model, start, rounds=64)
        for model in calibrations.published(folder)
        for start in (1000 + 2 * seed, 1001 + 2 * seed)
    }


@functools.cache
def _large(seed: int) -> list:
    return family(seed)


def large_design(seed: int) -> Scores:
    """The share of the targets that is met, averaged over the checkpoints."""
    scores = {}
    for case in _large(seed):
        masses = large_designs.masses(designs.auto, case, seed)[large_designs.CHECKPOINTS - 1]
        scores[case.name] = float(np.mean(masses[:, None] / case.reference - 1 <= LARGE_TARGETS))
    return scores


def choice(seed: int, cases: Callable[[int], list]) -> Scores:
    scores = {}
    for case in cases(seed + 1):
        rows = choices.auto(case, fronts.WIDTH, fronts.CHECKPOINTS[-1], seed)
        scores[case.name] = float(
            np.mean(choices.least_errors(case, rows)[:, None] <= trial.TARGETS)
        )
    return scores


def front(seed: int, sets: tuple[str, ...]) -> Scores:
    scores, width = {}, fronts.WIDTH
    for case in (case for name in sets for case in front_problems.suites()[name]):
        rows = fronts.auto(case, width, fronts.CHECKPOINTS[-1], seed)
        scores[case.name] = float(
            np.mean([case.hypervolume(rows[: r * width]) for r in fronts.CHECKPOINTS])
        )
    return scores


def few(seed: int) -> Scores:
    return {
        case.name: few_points.score("auto", few_points.auto, case, "4 workers", seed, None)
        for case in tuning(10 + seed)
    }


@functools.cache
def _early_fronts() -> list:
    return [case for cases in early_fronts(None).values() for case in cases]


def early_front(seed: int) -> Scores:
    return {
        case.name: float(np.mean(few_points.shares("auto", fronts.auto, case, 10 + seed, None)))
        for case in _early_fronts()
    }


def _hidden_maxima() -> list:
    """The designs that have several inequalities and no equality, with only the largest given."""

    def largest(case, points):
        rows = case.outputs(points)
        return np.column_stack([rows[:, 0], rows[:, 1:].max(axis=1)])

    several = [c for c in cec2006() if not c.equalities and c.outputs(c.start[None]).size > 2]
    return [replace(case, outputs=functools.partial(largest, case)) for case in several]


def _loosely_bounded() -> list:
    """Each parameter may be up to 100 times its certified size. The start is the centre."""
    cases = []
    for name, each in regressions().items():
        upper = 100 * np.abs(each.certified)
        lower = np.where(each.certified > 0, 0, -upper)
        start = np.where(each.certified > 0, upper / 2, -upper / 2)
        cases.append(Fit(name, each.model, each.y, start, each.sum_of_squares, lower, upper))
    return cases


def _catalogues(_: int) -> list:
    return [choice_problems.pressure_vessel(), choice_problems.ten_bar_truss()]


SUITES: dict[str, Callable[..., Scores]] = {
    "BBOB": functools.partial(one_number, width=8),
    "BBOB, six digits": functools.partial(one_number, width=16, output="six-digits", dims=(5,)),
    "BBOB, noisy": functools.partial(one_number, width=16, output="noisy", dims=(5,)),
    "CEC 2006": functools.partial(design, width=8),
    "hidden maxima": functools.partial(design, width=8, cases=_hidden_maxima),
    "NIST": functools.partial(fit, width=8),
    "NIST in loose boxes": functools.partial(fit, width=8, cases=_loosely_bounded),
    "calibrations": calibration,
    "large designs": large_design,
    "integers": functools.partial(
        choice, cases=functools.partial(choice_problems.mixint, range(1, 25))
    ),
    "names": functools.partial(choice, cases=choice_problems.moving_optima),
    "catalogues": functools.partial(choice, cases=_catalogues),
    "few points": few,
    "early fronts": early_front,
    "bbob-biobj": functools.partial(front, sets=("bbob-biobj",)),
    "other fronts": functools.partial(front, sets=("ZDT", "DTLZ", "constrained")),
}
