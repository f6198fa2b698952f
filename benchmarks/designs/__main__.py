"""Compares ``auto`` with its peers on designs, and prints docs/benchmarks.md's tables.

OMP_NUM_THREADS=1 python -m benchmarks.designs
"""

from __future__ import annotations

import paropt
from benchmarks.designs.held_out import held_out
from benchmarks.designs.peers import PEERS
from benchmarks.designs.problems import EQUALITY, cec2006
from benchmarks.designs.trial import Trial, compare
from paropt.protocol import Array


def auto(trial: Trial) -> None:
    case = trial.case

    def outputs(points: Array) -> dict[str, Array]:
        parts = zip(("objective", "below", "zero"), case.split(trial.evaluate(points)), strict=True)
        return {name: part for name, part in parts if part.size}

    limits = {"below": (None, 0), "zero": paropt.Limit(0, 0, tolerance=EQUALITY)}
    _, *parts = case.split(case.outputs(case.start[None]))
    result = paropt.minimize(
        outputs,
        list(zip(case.lower, case.upper, strict=True)),
        output="objective",
        constraints={name: limits[name] for name, p in zip(limits, parts, strict=True) if p.size},
        **trial.options(),
    )
    trial.check(result)


if __name__ == "__main__":
    compare({"CEC 2006": cec2006(), "Held-out designs": held_out()}, {"auto": auto, **PEERS})
