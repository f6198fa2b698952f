"""Compares ``auto`` with its peers on BBOB, in rounds, and prints the tables of docs/benchmarks.md.

    OMP_NUM_THREADS=1 python -m benchmarks.bbob --cache /tmp/bbob [--plot bbob.png]

It takes about 45 minutes of one core; --instances and --solvers choose a part. Delete a solver's
files from the cache to run it again.
"""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import paropt
from benchmarks.bbob.peers import PEERS
from benchmarks.bbob.problems import (
    DIMS,
    GROUPS,
    HIGH,
    LOW,
    ROUNDS,
    TARGETS,
    Over,
    Trial,
    cases,
    score,
)
from paropt.protocol import Array

SETTINGS = [(1, "exact"), (4, "exact"), (16, "exact"), (64, "exact")]
SETTINGS += [(16, "six-digits"), (16, "noisy")]
SLOW_PEER = "pycma LQ"
"""It needs more time than all the others together, so it runs on the first instance only."""

Setting = tuple[int, str]
Curves = dict[str, Array]
"""By solver, the share of targets reached: instance by case by round."""


def auto(trial: Trial) -> None:
    result = paropt.minimize(
        trial.evaluate,
        [(LOW, HIGH)] * trial.case.dim,
        seed=trial.case.seed,
        backend="serial",
        vectorized=True,
        width=trial.width,
        max_evals=trial.rounds * trial.width,
        target=trial.optimum + TARGETS[-1] / 2 if trial.output == "exact" else None,
        progress=False,
    )
    if result.rounds != len(trial.gaps):
        raise RuntimeError(f"paropt counts {result.rounds} rounds, the trial {len(trial.gaps)}.")


SOLVERS = {"auto": auto, **PEERS}


def measure(name: str, setting: Setting, instance: int, cache: Path) -> Array:
    path = cache / f"{name.replace(' ', '-')}_{setting[0]}_{setting[1]}_{instance}.npy"
    if not path.exists():
        curves = []
        for case in cases(instance):
            trial = Trial(case, *setting)
            with contextlib.suppress(Over):
                SOLVERS[name](trial)
            curves.append(trial.curve())
        np.save(path, curves)
    return np.load(path)


def label(setting: Setting) -> str:
    width, output = setting
    return f"W = {width}" + ("" if output == "exact" else f", {output.replace('-', ' ')}")


def print_table(title: str, columns: Sequence[str], rows: dict[str, list[str]]) -> None:
    print(f"\n{title}\n\n| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")


def print_scores(title: str, results: dict[Setting, Curves], names: list[str], count: int) -> None:
    rows = {
        label(setting): [
            f"{score(curves[name][:count]):.3f} ({curves[name][:count, :, -1].mean():.3f})"
            for name in names
        ]
        for setting, curves in results.items()
    }
    print_table(f"{title}: score (share at round {ROUNDS})", names, rows)


def print_groups(results: dict[Setting, Curves]) -> None:
    """Each group's score beside that of the peer that gains most on ``auto`` there."""
    functions = np.array([case.function for case in cases(1)])
    dims = np.array([case.dim for case in cases(1)])
    parts = {group: np.isin(functions, members) for group, members in GROUPS.items()}
    parts |= {f"n = {dim}": dims == dim for dim in DIMS}

    def cell(curves: Curves, part: Array) -> str:
        pairs = {
            name: (score(curves["auto"][: len(theirs), part]), score(theirs[:, part]))
            for name, theirs in curves.items()
            if name != "auto"
        }
        rival = min(pairs, key=lambda name: pairs[name][0] - pairs[name][1])
        ours, theirs = pairs[rival]
        return f"{ours:.2f} / " + (
            f"**{theirs:.2f} {rival}**" if theirs > ours else f"{theirs:.2f}"
        )

    rows = {label(s): [cell(c, part) for part in parts.values()] for s, c in results.items()}
    print_table("auto / the closest peer, on the instances that both ran", list(parts), rows)


def plot(results: dict[Setting, Curves], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for panel, (setting, curves) in zip(panels.flat, results.items(), strict=True):
        for (name, curve), style in zip(curves.items(), ["-", ":", "--", "-.", "-"], strict=False):
            text = name + (" (first instance)" if name == SLOW_PEER else "")
            thickness = 2.5 if name == "auto" else 1.3
            panel.plot(range(1, ROUNDS + 1), curve.mean((0, 1)), style, lw=thickness, label=text)
        panel.set_xscale("log", base=2)
        panel.set_xticks([4, 16, 64, 256], ["4", "16", "64", "256"])
        panel.set(title=label(setting), xlim=(4, ROUNDS), ylim=(0, 0.8))
        panel.grid(alpha=0.3)
    panels[0, 0].legend(frameon=False)
    figure.supxlabel("Rounds")
    figure.supylabel("Share of targets reached")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare auto with its peers on BBOB.")
    parser.add_argument("--cache", type=Path, required=True, help="a folder for finished parts")
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--plot", type=Path, help="where to write the picture")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, help="by default, all")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)

    def curves(name: str, setting: Setting) -> Array:
        instances = options.instances[:1] if name == SLOW_PEER else options.instances
        return np.array([measure(name, setting, each, options.cache) for each in instances])

    names = options.solvers or list(SOLVERS)
    results = {setting: {name: curves(name, setting) for name in names} for setting in SETTINGS}
    quick = [name for name in names if name != SLOW_PEER]
    print_scores("All instances", results, quick, len(options.instances))
    if SLOW_PEER in names:
        print_scores("First instance", results, names, 1)
    if "auto" in names and len(names) > 1:
        print_groups(results)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
