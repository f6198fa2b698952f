"""Designs with many variables and an infeasible start."""

import numpy as np
from auto_driver import QUIET

import paropt
from benchmarks.large_designs.problems import wavy


def test_a_large_design_holds_a_feasible_point_early_and_nears_the_least_mass(seed):
    case, width = wavy(60, 30, seed), 64
    assert case.outputs(case.start[None])[0, 1:].max() > 0
    result = paropt.minimize(
        lambda x: dict(zip(("mass", "limits"), case.split(case.outputs(x)), strict=False)),
        np.transpose([case.lower, case.upper]),
        output="mass",
        constraints={"limits": (None, 0)},
        vectorized=True,
        width=width,
        max_evals=16 * width,
        **QUIET,
    )
    assert result.history.feasible[: 6 * width].any()
    assert result.fun < 1.02 * case.reference
