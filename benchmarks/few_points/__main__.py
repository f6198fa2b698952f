"""Compares ``auto`` with Optuna where the budget is about a hundred points.

    OMP_NUM_THREADS=1 python -m benchmarks.few_points --cache /tmp/peers

It prints tables for docs/benchmarks.md. ``GPSampler`` needs PyTorch, and an hour of one core.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import paropt
from benchmarks.few_points import problems
from benchmarks.few_points.fronts import early_fronts
from benchmarks.few_points.problems import CHECKPOINTS, NOISE, Case
from benchmarks.fronts import __main__ as fronts
from benchmarks.fronts import peers as front_peers
from benchmarks.fronts.__main__ import by_round, cached, run_options
from benchmarks.fronts.problems import Case as FrontCase
from paropt.protocol import Array

SETTINGS = {"4 workers": (4, 0.0), "8 workers": (8, 0.0), "8 workers, noise": (8, NOISE)}
FRONT_CHECKPOINTS = (4, 8)
SEEDS = range(3)


def auto(case: Case, width: int, rounds: int, noise: float, seed: int) -> Array:
    """The points in the order of asking or, under noise, the recommended point alone."""
    batches, observe = [], case.observer(noise, seed)

    def objective(points: Array) -> Array:
        batches.append(points.copy())
        return observe(points)

    bounds, options = (
        list(zip(case.lower, case.upper, strict=True)),
        {"noisy": True} if noise else {},
    )
    result = paropt.minimize(objective, bounds, **options, **run_options(width, rounds, seed))
    return result.x[None] if noise else by_round(batches, width, rounds)


def score(
    name: str, solver: Callable[..., Array], case: Case, setting: str, seed: int, cache: Path | None
) -> float:
    width, noise = SETTINGS[setting]
    title, arguments = f"{name} {case.name} {setting} {seed}", (width, CHECKPOINTS[-1], noise, seed)
    errors = case.errors(cached(cache, title, solver, case, *arguments))
    return problems.score([errors[: rounds * width].min() for rounds in CHECKPOINTS])


def shares(
    name: str,
    solver: Callable[..., Array],
    case: FrontCase,
    seed: int,
    cache: Path | None,
    checkpoints: tuple[int, ...] = FRONT_CHECKPOINTS,
) -> list[float]:
    """Of the reference front's hypervolume."""
    title, width = f"{name} {case.name} {seed}", fronts.WIDTH
    rows = cached(cache, title, solver, case, width, checkpoints[-1], seed)
    return [case.hypervolume(rows[: rounds * width]) / case.reference for rounds in checkpoints]


def one_number(cache: Path | None) -> None:
    from benchmarks.few_points.peers import gp_sampler, tpe

    solvers = {"auto": auto, "GPSampler": gp_sampler, "TPE": tpe}
    print(f"| Functions | | {' | '.join(solvers)} | auto / GPSampler |\n|{'---|' * 6}")
    for title, family in {"Tuning": problems.tuning, "Held out": problems.held_out}.items():
        for setting in SETTINGS:
            means = [
                np.mean(
                    [
                        score(name, solver, case, setting, seed, None if solver is auto else cache)
                        for seed in SEEDS
                        for case in family(seed)
                    ]
                )
                for name, solver in solvers.items()
            ]
            cells = " | ".join(f"{mean:.3f}" for mean in means)
            print(f"| {title} | {setting} | {cells} | {means[0] / means[1]:.2f} |", flush=True)


def several_objectives(cache: Path | None) -> None:
    """The peer has one seed, since it takes up to minutes on each problem."""
    print(f"\n| Problems | auto | GPSampler |\n|{'---|' * 3}")
    seconds = points = 0.0
    for title, cases in early_fronts(cache).items():
        runs, began = [(case, seed) for case in cases for seed in SEEDS], time.process_time()
        own = [shares("auto", fronts.auto, *run, None, (*FRONT_CHECKPOINTS, 32)) for run in runs]
        seconds, points = seconds + time.process_time() - began, points + 32 * 8 * len(runs)
        peer = [shares("GPSampler", front_peers.gp_sampler, case, 0, cache) for case in cases]
        cells = (", ".join(f"{mean:.3f}" for mean in np.mean(each, axis=0)) for each in (own, peer))
        print(f"| {title} ({len(cases)}) | {' | '.join(cells)} |", flush=True)
    print(f"\nauto took {1e3 * seconds / points:.1f} ms of CPU time a point of a front.")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare auto with Optuna on few points.")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    cache = parser.parse_args().cache
    one_number(cache)
    several_objectives(cache)


if __name__ == "__main__":
    main()
