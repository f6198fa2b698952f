"""How many rounds known points save. It prints the table in docs/benchmarks.md.

OMP_NUM_THREADS=1 python -m benchmarks.reuse [--held-out] [--seeds 0 1 2] [--each]
"""

from __future__ import annotations

import argparse
import math
import tempfile
import warnings
from collections.abc import Iterator

import numpy as np

import paropt
from benchmarks.reuse.problems import Study, studies, widened, with_bound_moved, with_limit_moved

KINDS = ("designs", "fits", "one number")
MOST_ROUNDS = 60
"""At a width of 8. A run that has not reached its target by then counts so many."""

LINGERING = 5
"""The run before a change goes on for so many rounds after it has reached its target."""

EARLIER = 30

Pair = tuple[int, int]
"""The rounds with the earlier points, and the rounds that they are compared with."""


def opened(study: Study, seed: int, width: int, folder: str | None = None) -> paropt.AskTell:
    return paropt.AskTell(**study.arguments(), seed=seed, width=width, run_dir=folder)


def rounds(run: paropt.AskTell, study: Study, width: int, lingering: int = 0) -> int:
    """Runs on to the study's target, and returns how many rounds that took."""
    count, most = 0, MOST_ROUNDS * max(1, 8 // width)
    reached = most
    while count < min(most, reached + lingering):
        result = run.result()
        if result.feasible and result.fun <= study.target and reached == most:
            reached = count
            continue
        trials = run.ask()
        for trial in trials:
            run.tell(trial, study.outputs(trial.x))
        count += max(1, math.ceil(len(trials) / width))
    return reached


def after_change(before: Study, after: Study, seed: int, width: int) -> Pair:
    with tempfile.TemporaryDirectory() as folder:
        with opened(before, seed, width, folder) as run:
            rounds(run, before, width, LINGERING)
        with opened(after, seed, width, folder) as run:
            resumed = rounds(run, after, width)
    return resumed, rounds(opened(after, seed, width), after, width)


def with_points(study: Study, seed: int, width: int) -> Iterator[tuple[str, Pair]]:
    """A new study is given the first points of another, or random ones. The other goes on."""
    own, count = opened(study, seed, width), 0
    while count < EARLIER:
        for trial in own.ask(EARLIER - count):
            own.tell(trial, study.outputs(trial.x))
            count += 1
    random = np.random.default_rng(seed).uniform(study.lower, study.upper, (EARLIER, len(study.x)))
    points = {"30 points of another run": own.result().history.x, "30 random points": random}
    rest = rounds(own, study, width)
    for event, given in points.items():
        run = opened(study, seed + 1000, width)
        for x in given:
            run.add(x, study.outputs(x))
        yield event, (rounds(run, study, width), rest)


def events(study: Study, seed: int, width: int) -> Iterator[tuple[str, Pair]]:
    rng = np.random.default_rng(seed)
    if len(study.floors) and (moved := with_limit_moved(study, rng)):
        yield "a limit moves", after_change(study, moved, seed, width)
    if cut := with_bound_moved(study, rng):
        yield "a bound widens", after_change(cut, widened(cut, study), seed, width)
        yield "a bound narrows", after_change(widened(cut, study), cut, seed, width)
    yield from with_points(study, seed, width)


def main() -> None:
    parser = argparse.ArgumentParser(description="Count the rounds that known points save.")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--width", type=int, default=8)
    parser.add_argument("--each", action="store_true", help="also print each run's rounds")
    options = parser.parse_args()
    print("| Event | Kind | Runs | Mean rounds | Compared with | Median ratio | At most half |")
    print("|---|---|---|---|---|---|---|")
    for kind in options.kinds:
        pairs: dict[str, list[Pair]] = {}
        for study in studies(kind, options.held_out):
            for seed in options.seeds:
                found = dict(events(study, seed, options.width))
                for event, pair in found.items():
                    pairs.setdefault(event, []).append(pair)
                if options.each:
                    print(study.name, seed, *found.values(), flush=True)
        for event, rows in pairs.items():
            own, other = np.transpose(rows)
            ratios = np.maximum(own, 1 * (other == 0)) / np.maximum(other, 1)
            cells = f"{own.mean():.1f} | {other.mean():.1f} | {np.median(ratios):.2f}"
            print(f"| {event} | {kind} | {len(rows)} | {cells} | {np.sum(ratios <= 0.5)} |")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        main()
