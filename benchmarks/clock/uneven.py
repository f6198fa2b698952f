"""The BBOB score when points take uneven times, with the mean duration in the place of a round."""

import math

import numpy as np

import paropt
from benchmarks.bbob.problems import CHECKPOINTS, HIGH, LOW, TARGETS, Case, cases, share_reached
from benchmarks.clock.workers import SimulatedWorkers

WORKERS = 16
DIMS = (5, 10)
SIGMA = 0.8
HANGS, TIME_OUT = 0.05, 10.0
DURATIONS = {
    "equal": lambda rng: 1.0,
    "log-normal": lambda rng: rng.lognormal(-(SIGMA**2) / 2, SIGMA),
    "hangs": lambda rng: math.inf if rng.random() < HANGS else 1.0,
}


def optuna_tpe(problem, rng):
    """Optuna's TPE as it advises for parallel work, asked for a point whenever one finishes."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.logging.disable_default_handler()
    seed = int(rng.integers(2**31))
    sampler = optuna.samplers.TPESampler(multivariate=True, constant_liar=True, seed=seed)
    study, trials, free = optuna.create_study(sampler=sampler), [], problem.width
    sides = zip(problem.lower, problem.upper, strict=True)
    space = {f"x{i}": optuna.distributions.FloatDistribution(*side) for i, side in enumerate(sides)}
    study.enqueue_trial(dict(zip(space, problem.x0, strict=True)))
    while True:
        trials += [study.ask(space) for _ in range(free)]
        points = [[trial.params[name] for name in space] for trial in trials[-free:]]
        index, measured = yield paropt.Collect(np.array(points))
        if measured.values[0] < math.inf:
            study.tell(trials[index], measured.values[0])
        else:
            study.tell(trials[index], state=optuna.trial.TrialState.FAIL)
        free = 1


def trial(case, durations, asynchronous, solver="auto", checkpoints=CHECKPOINTS):
    """The score, the workers' busy time, and all their time."""
    problem, rng = case.problem(), np.random.default_rng(case.seed)
    cluster = SimulatedWorkers(lambda: DURATIONS[durations](rng), time_out=TIME_OUT)
    paropt.minimize(
        problem,
        [(LOW, HIGH)] * case.dim,
        solver=solver,
        seed=case.seed,
        backend=cluster,
        workers=WORKERS,
        asynchronous=asynchronous,
        max_evals=2 * WORKERS * checkpoints[-1],
        target=problem.best_value() + TARGETS[-1],
        callback=lambda _: cluster.now >= checkpoints[-1],
        progress=False,
    )
    times, values = np.transpose(cluster.finished)
    best = np.array([values[times <= end].min(initial=math.inf) for end in checkpoints])
    return share_reached(best - problem.best_value()).mean(), cluster.busy, WORKERS * cluster.now


def measure(chosen, *settings, **options):
    scores, busy, total = np.transpose([trial(case, *settings, **options) for case in chosen])
    return scores.mean(), busy.sum() / total.sum()


def uneven():
    print("| Durations | In rounds: score (kept), busy | Asynchronous |\n|---|---|---|")
    chosen, full = [case for case in cases(1) if case.dim in DIMS], None
    for durations in DURATIONS:
        cells = []
        for asynchronous in (False, True) if full else (False,):
            score, busy = measure(chosen, durations, asynchronous)
            full = full or score
            cells.append(f"{score:.3f} ({score / full:.0%}), {busy:.0%}")
        print(f"| {durations} | {' | '.join(cells)} |", flush=True)


def peer():
    """TPE's time grows with the square of the points, so this is small: n = 5, and 16 durations."""
    chosen = [Case(function, 5, 1) for function in range(1, 25)]
    print("| Durations | auto | Optuna TPE |\n|---|---|---|")
    for durations in ("log-normal", "hangs"):
        scores = (
            measure(chosen, durations, True, solver=solver, checkpoints=(8, 16))[0]
            for solver in ("auto", optuna_tpe)
        )
        print(f"| {durations} | {' | '.join(f'{score:.3f}' for score in scores)} |", flush=True)
