"""Compares ``auto`` with its peers on fits, and prints docs/benchmarks.md's tables.

OMP_NUM_THREADS=1 python -m benchmarks.fits
"""

from __future__ import annotations

import numpy as np

import paropt
from benchmarks.designs.trial import Trial, compare
from benchmarks.fits.held_out import held_out
from benchmarks.fits.peers import PEERS
from benchmarks.fits.problems import nist


def auto(trial: Trial) -> None:
    case = trial.case
    bounds = np.transpose(np.broadcast_arrays(case.lower, case.upper, case.start)[:2]).tolist()
    result = paropt.least_squares(
        lambda points: trial.evaluate(points) - trial.case.data, bounds, **trial.options()
    )
    trial.check(result)


if __name__ == "__main__":
    compare({"NIST": nist(), "Held-out fits": held_out()}, {"auto": auto, **PEERS})
