"""Compares ``auto`` with its peers on fronts, and prints the table in docs/benchmarks.md.

OMP_NUM_THREADS=1 python -m benchmarks.fronts
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import paropt
from benchmarks.fronts.peers import nsga2, sms_emoa, tpe
from benchmarks.fronts.problems import Case, suites
from paropt.protocol import Array

WIDTH = 8
CHECKPOINTS = (16, 32, 64)
LONG = 256
"""NSGA-II goes on for so many rounds."""


def auto(case: Case, width: int, rounds: int, seed: int = 0) -> Array:
    """From a random start: the centre of the box, its default, is on the front of DTLZ."""
    names, rows = [f"f{i}" for i in range(case.objectives)], []
    start = np.random.default_rng(seed).uniform(case.lower, case.upper)
    is_limited = case.outputs(start[None]).shape[1] > len(names)

    def outputs(points: Array) -> dict[str, Array]:
        rows.append(case.outputs(points))
        limited = {"g": rows[-1][:, len(names) :]} if is_limited else {}
        return dict(zip(names, rows[-1].T, strict=False)) | limited

    paropt.minimize(
        outputs,
        list(zip(case.lower, case.upper, strict=True)),
        output=names,
        constraints={"g": (None, 0)} if is_limited else None,
        x0=start,
        **run_options(width, rounds, seed),
    )
    return by_round(rows, width, rounds)


def run_options(width: int, rounds: int, seed: int) -> dict[str, object]:
    options = {"backend": "serial", "vectorized": True, "progress": False}
    return options | {"seed": seed, "width": width, "max_evals": width * rounds}


def by_round(batches: list[Array], width: int, rounds: int) -> Array:
    """A round that is not full is charged in full: it is padded with repeats."""
    padded = [np.pad(rows, ((0, -len(rows) % width), (0, 0)), mode="edge") for rows in batches]
    return np.vstack(padded)[: width * rounds]


def cached(folder: Path | None, name: str, run: Callable[..., Array], *arguments: object) -> Array:
    path = folder and folder / f"{name}.npy"
    if path and path.exists():
        return np.load(path)
    with warnings.catch_warnings(action="ignore"):
        rows = run(*arguments)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, rows)
    return rows


def main() -> None:
    solvers = {"auto": auto, "TPE": tpe, "NSGA-II": nsga2, "SMS-EMOA": sms_emoa}
    parser = argparse.ArgumentParser(description="Compare auto with its peers on fronts.")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    parser.add_argument("--each", action="store_true", help="a row for each problem, too")
    options = parser.parse_args()
    print(f"Hypervolume after rounds {CHECKPOINTS}, and for NSGA-II {LONG}, on {WIDTH} workers\n")
    print(f"| Problems | {' | '.join(options.solvers)} |\n|{'---|' * (len(options.solvers) + 1)}")
    seconds = points = 0.0
    for title, cases in suites().items():
        volumes = []
        for name in options.solvers:
            rounds = (*CHECKPOINTS, LONG) if name == "NSGA-II" else CHECKPOINTS
            folder, began = None if name == "auto" else options.cache, time.process_time()
            runs = [
                (
                    case,
                    cached(folder, f"{name} {case.name}", solvers[name], case, WIDTH, rounds[-1]),
                )
                for case in cases
            ]
            if name == "auto":
                seconds += time.process_time() - began
                points += sum(len(rows) for _, rows in runs)
            volumes.append([[c.hypervolume(rows[: r * WIDTH]) for r in rounds] for c, rows in runs])
        for row, case in enumerate(cases if options.each else ()):
            _print_row(case.name, [each[row] for each in volumes])
        _print_row(f"{title} ({len(cases)})", [np.mean(each, axis=0) for each in volumes])
    if points:
        print(f"\nauto took {1e3 * seconds / points:.1f} ms of CPU time a point.")


def _print_row(title: str, cells: list[Array]) -> None:
    texts = (", ".join(f"{volume:.3f}" for volume in cell) for cell in cells)
    print(f"| {title} | {' | '.join(texts)} |", flush=True)


if __name__ == "__main__":
    main()
