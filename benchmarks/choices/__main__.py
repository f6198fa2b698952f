"""Compares ``auto`` with its peers on choices, and prints the table in docs/benchmarks.md.

OMP_NUM_THREADS=1 python -m benchmarks.choices
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from pymoo.core import variable as kinds
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

import paropt
from benchmarks.choices.problems import Case, suites
from benchmarks.designs.trial import TARGETS
from benchmarks.fronts.__main__ import CHECKPOINTS, WIDTH, by_round, cached, run_options
from benchmarks.fronts.peers import POPULATION, in_rounds, tpe_study
from paropt.protocol import Array


def auto(case: Case, width: int, rounds: int, seed: int = 0) -> Array:
    rows, is_limited = [], _constraints(case) > 0

    def outputs(points: Array) -> Any:
        rows.append(case.rows(points))
        return {"f": rows[-1][:, 0], "g": rows[-1][:, 1:]} if is_limited else rows[-1][:, 0]

    goal = {"output": "f", "constraints": {"g": (None, 0)}} if is_limited else {}
    paropt.minimize(outputs, case.bounds(), **goal, **run_options(width, rounds, seed))
    return by_round(rows, width, rounds)


def tpe(case: Case, width: int, rounds: int) -> Array:
    space = _space(case, FloatDistribution, IntDistribution, CategoricalDistribution)
    study = tpe_study(1, _constraints(case) > 0)
    return in_rounds(study, space, lambda points: _rows(case, points), width, rounds)


def genetic(case: Case, width: int, rounds: int) -> Array:
    rows = []
    space = _space(
        case,
        lambda *ends: kinds.Real(bounds=ends),
        lambda *ends: kinds.Integer(bounds=ends),
        lambda names: kinds.Choice(options=names),
    )

    class Posed(ElementwiseProblem):
        def _evaluate(self, x: dict[str, Any], out: dict[str, Array]) -> None:
            rows.append(_rows(case, np.array([[x[name] for name in space]], dtype=float))[0])
            out["F"], out["G"] = rows[-1][:1], rows[-1][1:]

    problem = Posed(vars=space, n_ieq_constr=_constraints(case))
    minimize(problem, MixedVariableGA(POPULATION, width), ("n_evals", width * rounds), seed=0)
    return np.array(rows[: width * rounds])


def _space(case: Case, real: Any, integer: Any, names: Any) -> dict[str, Any]:
    """A peer gets a catalogue as its numbering, so that it has the order too."""

    def kind(variable: Any) -> Any:
        if isinstance(variable, int):
            return names(list(range(variable)))
        return real(*variable) if isinstance(variable, tuple) else integer(0, len(variable) - 1)

    return {f"x{i}": kind(variable) for i, variable in enumerate(case.variables)}


def _rows(case: Case, numbered: Array) -> Array:
    pairs = zip(case.variables, numbered.T, strict=True)
    columns = [v[c.astype(int)] if isinstance(v, np.ndarray) else c for v, c in pairs]
    return case.rows(np.column_stack(columns))


def _constraints(case: Case) -> int:
    point = [0 if isinstance(variable, int) else variable[0] for variable in case.variables]
    return case.rows(np.array([point])).shape[1] - 1


def least_errors(case: Case, rows: Array) -> Array:
    errors = case.errors(rows)
    if errors.min() < -1e-8:
        raise RuntimeError(f"A point is better than the least value stated for {case.name}.")
    return np.array([errors[: rounds * WIDTH].min() for rounds in CHECKPOINTS])


def main() -> None:
    solvers = {"auto": auto, "TPE": tpe, "pymoo's mixed GA": genetic}
    parser = argparse.ArgumentParser(description="Compare auto with its peers on choices.")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    options = parser.parse_args()
    print(f"The share of the targets met after rounds {CHECKPOINTS}, on {WIDTH} workers, and in")
    print("brackets their mean or, for a design, its last value.\n")
    print(f"| Problems | {' | '.join(options.solvers)} |\n|{'---|' * (len(options.solvers) + 1)}")
    for title, cases in suites().items():
        cells = []
        for name in options.solvers:
            folder, limits = None if name == "auto" else options.cache, (WIDTH, CHECKPOINTS[-1])
            runs = [cached(folder, f"{name} {c.name}", solvers[name], c, *limits) for c in cases]
            errors = np.array(list(map(least_errors, cases, runs)))
            shares = np.mean(errors[..., None] <= TARGETS, axis=(0, 2))
            last = shares.mean() if cases[1:] else cases[0].best + cases[0].unit * errors[0, -1]
            cells.append(f"{', '.join(f'{share:.2f}' for share in shares)} ({last:.3f})")
        print(f"| {title} ({len(cases)}) | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
