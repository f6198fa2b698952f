"""Reruns the tables of the four methods' papers, and prints them as Markdown beside the papers'.

    python -m benchmarks.papers [TABLE ...] [--share 0.2]

It reports counts, which the machine's speed does not change. Run k of a cell has seed k.
"""

import argparse
import math

import numpy as np
from scipy import optimize

import paropt
from benchmarks.papers import figures as published
from paropt import problems

RUGGED = [problems.ACKLEY, problems.LEVI, problems.SCHAFFER_2, problems.SCHAFFER_4]
THESIS_TOLERANCE = 1e-2
RIVAL_BUDGET = 200_000
RIVALS = {"SQP": "SLSQP", "GA": "differential evolution", "SA": "dual annealing"}


def solve(problem, solver, *, width=1, **options):
    options = {"x0": problem.x0, "backend": "serial", "progress": False} | options
    return paropt.minimize(
        problem.objective, problem.bounds, solver=solver, width=width, vectorized=True, **options
    )


def seeds(runs, share):
    return range(math.ceil(runs * share))


def random_start(problem, seed):
    return np.random.default_rng(seed).uniform(*np.transpose(problem.bounds))


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(title, *cells):
    print(f"\n{title}\n")
    print_row(*cells)
    print_row(*["---"] * len(cells))


def thesis_run(method, problem, x0, seed):
    """One run of GCDVSBI, or of SciPy's counterpart of one of the thesis's MATLAB solvers."""
    f, bounds = problem.objective, problem.bounds
    if method == "GCDVSBI":
        return solve(problem, "gcdvsbi", x0=x0, seed=seed)
    if method == "SQP":
        return optimize.minimize(f, x0, method="SLSQP", bounds=bounds, options={"maxiter": 10_000})
    if method == "SA":
        return optimize.dual_annealing(f, bounds, x0=x0, seed=seed, maxfun=RIVAL_BUDGET)
    generations = min(1000, RIVAL_BUDGET // (15 * problem.dim))
    return optimize.differential_evolution(f, bounds, x0=x0, seed=seed, maxiter=generations)


def thesis_label(method):
    return f"{method} / {RIVALS[method]}" if method in RIVALS else method


def gcdvsbi_rugged(share):
    starts = seeds(100, share)
    title = f"Success in %, thesis / ours (mean evaluations), {len(starts)} random starts"
    print_head(title, "Method", *(problem.name for problem in RUGGED))
    for method, rates in published.THESIS_RATES.items():
        cells = []
        for problem, rate in zip(RUGGED, rates, strict=True):
            runs = (thesis_run(method, problem, random_start(problem, k), k) for k in starts)
            values, counts = np.transpose([(run.fun, run.nfev) for run in runs])
            solved = np.mean(values - problem.minimum < THESIS_TOLERANCE)
            cells.append(f"{rate} / {100 * solved:.0f} ({counts.mean():,.0f})")
        print_row(thesis_label(method), *cells)


def gcdvsbi_valleys(_share):
    valleys = [problems.ROSENBROCK_GCDVSBI, *map(problems.powell, (4, 8, 20, 40, 100))]
    title = "Solved in the thesis / our final value (evaluations)"
    print_head(title, "Problem", *map(thesis_label, published.THESIS_SOLVED))
    for column, problem in enumerate(valleys):
        cells = []
        for method, solved in published.THESIS_SOLVED.items():
            run = thesis_run(method, problem, problem.x0, 0)
            cells.append(f"{solved[column]} / {run.fun:.1e} ({run.nfev:,})")
        print_row(problem.name, *cells)


def look_ahead(share):
    starts, widths = seeds(20, share), (1, 4, 16, 64)
    title = f"Mean rounds (mean evaluations), {len(starts)} runs"
    print_head(title, "Solver and problem", *(f"Width {width}" for width in widths))

    def gcdvsbi(problem, k, width):
        return solve(problem, "gcdvsbi", x0=random_start(problem, k), seed=k, width=width)

    def pscdm(problem, k, width):
        return pscdm_run(problem, "pscdm", k, width=width, max_evals=10**6)

    cases = [("GCDVSBI", gcdvsbi, problem) for problem in RUGGED]
    cases += [("P-S-CDM", pscdm, p) for p in (problems.GOLDSTEIN_PRICE, problems.rastrigin(2))]
    for name, run, problem in cases:
        cells = []
        for width in widths:
            results = [run(problem, k, width) for k in starts]
            rounds, count = np.mean([(result.rounds, result.nfev) for result in results], axis=0)
            cells.append(f"{rounds:,.0f} ({count:,.0f})")
        print_row(f"{name}, {problem.name}", *cells)


def pscdm_run(problem, solver, seed, **options):
    target = problem.minimum + 1e-4 * abs(problem.minimum) + 1e-8
    options = {"gradient": problem.gradient, "max_evals": 50_000} | options
    return solve(problem, solver, x0=None, seed=seed, target=target, **options)


def pscdm_cell(count, rate):
    count = "?" if count is None else f"{count:,.0f}"
    return count if rate == 100 else f"{count} ({'?' if rate is None else round(rate)} %)"


def pscdm_measure(problem, solver, runs, **options):
    results = (pscdm_run(problem, solver, k, **options) for k in runs)
    count, rate = np.mean([(run.nfev, run.status == "target") for run in results], axis=0)
    return pscdm_cell(count, 100 * rate)


def pscdm_default(share):
    runs = seeds(30, share)
    title = f"Mean evaluations (success, where not 100 %), {len(runs)} runs"
    print_head(title, "Problem", "Paper", "Ours, no cache", "Ours", "Ours, no gradient")
    for label, (*_, paper) in published.PSCDM["with_replacement"].items():
        if paper[1] == 100:
            problem = problems.PSCDM_PROBLEMS[label]
            settings = [{"cache": False}, {}, {"gradient": None}]
            ours = [pscdm_measure(problem, "pscdm", runs, **options) for options in settings]
            print_row(f"{label}, {problem.name}", pscdm_cell(*paper), *ours)


def pscdm_variants(share):
    """Runs that fail take the whole budget, so a cell where most do in the paper gets a fifth."""
    for coordinates, rows in published.PSCDM.items():
        title = f"{coordinates}: paper / ours, {len(seeds(30, share))} runs"
        print_head(f"{title}, or {len(seeds(6, share))} at *", "Problem", *published.PSCDM_ANCHORS)
        for label, row in rows.items():
            cells = []
            for anchor, (count, rate) in zip(published.PSCDM_ANCHORS, row, strict=True):
                hard = rate is None or rate < 50
                # The papers have no stall rule and no cache.
                solver = paropt.PSCDM(anchor, coordinates, patience=50_000)
                runs = seeds(6 if hard else 30, share)
                ours = pscdm_measure(problems.PSCDM_PROBLEMS[label], solver, runs, cache=False)
                cells.append(f"{pscdm_cell(count, rate)} / {ours}{' *' * hard}")
            print_row(label, *cells)


def dqmp(share):
    print_head("DQMP", "Problem", "Runs", "Global minima: mean", "All found", "Evaluations")
    cases = [
        (problems.BRANIN_DQMP, paropt.DQMP(population=20, radius=2, lipschitz=20), 30, 4),
        (problems.SHEKEL, paropt.DQMP(population=50, radius=2, lipschitz=20), 20, 1),
        (problems.HIMMELBLAU, paropt.DQMP(), 30, 4),
    ]
    for problem, solver, runs, existing in cases:
        found, counts = [], []
        for k in seeds(runs, share):
            result = solve(problem, solver, seed=k)
            found.append(sum(m.fun < problem.minimum + 1e-3 for m in result.minima))
            counts.append(result.nfev)
        mean, every = f"{np.mean(found):.2f} of {existing}", found.count(existing)
        print_row(problem.name, len(found), mean, every, f"{np.mean(counts):,.0f}")


def approximation(share):
    """Table II is table I divided by the errors at the start, so it is not repeated."""
    problem, runs = problems.ROSENBROCK_FD, seeds(50, share)
    title = f"Final value, paper / ours. RD is the mean of {len(runs)} runs"
    print_head(title, "N", "FD", "RD", "RD-Halton", "Our FD's final x")
    for iterations, (a, c, values) in published.APPROXIMATION.items():
        ends = []
        for directions, ks in (("coordinates", [0]), ("random", runs), ("halton", [0])):
            solver = paropt.StochasticApproximation(directions, iterations, a, c)
            ends.append([solve(problem, solver, seed=k, cache=False).history.x[-1] for k in ks])
        ours = [problem.objective(points).mean() for points in ends]
        cells = [f"{paper:.3e} / {own:.3e}" for paper, own in zip(values, ours, strict=True)]
        print_row(f"{iterations:,}", *cells, "({:.8f}, {:.8f})".format(*ends[0][0]))


TABLES = {
    "gcdvsbi-rugged": gcdvsbi_rugged,
    "gcdvsbi-valleys": gcdvsbi_valleys,
    "look-ahead": look_ahead,
    "pscdm-default": pscdm_default,
    "pscdm-variants": pscdm_variants,
    "dqmp": dqmp,
    "approximation": approximation,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; by default all")
    parser.add_argument("--share", type=float, default=1, help="the fraction of the runs to make")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.tables if name not in TABLES]:
        parser.error(f"no table {unknown[0]!r}; choose from {', '.join(TABLES)}")
    if not arguments.share > 0:
        parser.error("--share must be above 0")
    for name in arguments.tables or TABLES:
        TABLES[name](arguments.share)


if __name__ == "__main__":
    main()
