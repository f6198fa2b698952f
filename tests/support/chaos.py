"""One seeded chaos run: kill workers, actors, nodes and drivers, and tear the journal.

The run then has to equal a calm one. An asynchronous run has no such twin: it has to keep every
record, evaluate none again, and replay without diverging. Run as a script, this is the driver.
"""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from core_helpers import CallLog, assert_same, bearers, is_alive, wait_for, walkers

import paropt

BUDGET = 240
KINDS = ["plain", "constraints", "fit", "asynchronous", "cases", "noisy", "noisy cases"]
SOLVERS = [walkers, "auto", "gcdvsbi", "pscdm", "dqmp", "auto", "rd", "cmaes", "auto"]
TIMES = np.linspace(0, 1, 7)
LOADS = {"up": 1.0, "down": -0.5, "none": 0.0}
SIGNALS = [signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT]


def kind_of(seed):
    """The two lists' lengths share no factor, so the seeds go through every pair."""
    return KINDS[seed % len(KINDS)]


def measure(x, kind, load=None):
    value = np.nan if x[0] > 1.2 else float((x**2).sum() + np.sin(5 * x).sum())
    if "noisy" in kind:
        value += random.Random(paropt.current_evaluation().seed).gauss(0, 0.3)
    if kind == "constraints":
        return {"value": value, "sum": x.sum(), "steps": np.diff(x)}
    if "cases" in kind:
        return {"value": value + load * x[1], "sum": load * x.sum()}
    if kind == "fit":
        return x[0] * np.sin(3 * x[1] * TIMES) + x[2] - np.cos(4 * TIMES) + 0 * value
    return value


def optimize(objective, seed, **options):
    kind, solver = kind_of(seed), SOLVERS[seed % len(SOLVERS)]
    if kind == "constraints":
        options.update(output="value", constraints={"sum": (0.5, None), "steps": (-1, 1)})
    if "cases" in kind:
        options.update(cases=LOADS, output="max(value)", constraints={"sum": (None, 1)})
    options.update(solver=solver, seed=seed, width=4, asynchronous=kind == "asynchronous")
    options.update(noisy="noisy" in kind)
    entry_point = paropt.least_squares if kind == "fit" else paropt.minimize
    return entry_point(objective, [(-2, 2)] * 3, max_evals=BUDGET, **options)


def drive(folder, seed, workers, address):
    log, kind = CallLog(Path(folder) / "calls"), kind_of(int(seed))

    def objective(x, load=None):
        log.add(f"{os.getpid()} {paropt.current_evaluation().id} {x.tobytes().hex()}/{load}")
        time.sleep(random.uniform(0, 0.008))
        return measure(x, kind, load)

    options = {"retries": 20, "workers": int(workers), "run_dir": Path(folder) / "run"}
    optimize(
        objective, int(seed), backend=paropt.Ray(address) if address else "processes", **options
    )


def chaos_run(seed, folder, ray=None):
    """Returns how often each kind of harm was done. ``ray`` is a ``ray_nodes.FragileRay``."""
    dice, harm, kept = random.Random(seed), Counter(), {}
    journal, log = folder / "run" / "journal.jsonl", CallLog(folder / "calls")
    environment = {**os.environ, **(ray.environment if ray else {}), "CHAOS_RUN": str(folder)}
    victims = ["workers", "actors", "nodes"] if ray else ["workers"]
    for blows_left in range(dice.randint(2, 3), -1, -1):
        stored, before = _records(journal), len(log.entries())
        assert kept.items() <= stored.items()
        arguments = [folder, str(seed), str(dice.randint(1, 3)), ray.address if ray else ""]
        with _driver(arguments, environment, folder / "said") as driver:
            for victim in dice.choices(victims, k=dice.randint(0, 2)):
                _wait_for_calls(driver, log, dice.randint(1, 30))
                harm[f"{victim} killed"] += driver.poll() is None and _kill(
                    victim, log, folder, ray
                )
            if blows_left:
                _wait_for_calls(driver, log, dice.randint(0, 40))
                time.sleep(dice.uniform(0, 0.01))
                blow = dice.choice(SIGNALS)
                harm[f"drivers hit by {blow.name}"] += driver.poll() is None
                driver.send_signal(blow)
        calls = _calls_once_all_is_quiet(log, before, folder)
        assert stored.keys().isdisjoint(int(id) for _, id, _ in calls)
        assert "noisy" in kind_of(seed) or {  # a noisy run repeats points, under new ids
            f"{np.array(record['x'], float).tobytes().hex()}/{LOADS.get(record.get('case'))}"
            for record in map(json.loads, stored.values())
        }.isdisjoint(x for *_, x in calls)
        assert stored.items() <= _records(journal).items()
        if blows_left and journal.exists() and dice.random() < 0.7:
            os.truncate(journal, max(0, journal.stat().st_size - dice.randint(1, 500)))
            harm["tails torn"] += 1
        kept = _records(journal)
    said = (folder / "said").read_text()
    assert driver.returncode == 0 and "diverged" not in said, said
    _check(paropt.load(folder / "run"), seed)
    return harm


def _check(result, seed):
    kind, history = kind_of(seed), result.history
    if kind == "asynchronous":
        assert result.nfev == BUDGET or result.status == "converged"
        assert len(np.unique(history.x, axis=0)) == result.nfev
        np.testing.assert_array_equal(history.fun, [measure(x, kind) for x in history.x])
        assert result.fun == np.nanmin(history.fun)
        return
    calm = optimize(lambda x, load=None: measure(x, kind, load), seed, backend="serial")
    assert_same(result, calm)
    np.testing.assert_array_equal(history.feasible, calm.history.feasible)
    np.testing.assert_equal((result.residuals, result.stderr), (calm.residuals, calm.stderr))
    for name in ("replicates", "fun_stderr", "outputs_stderr"):
        np.testing.assert_equal(getattr(result, name), getattr(calm, name))


@contextlib.contextmanager
def _driver(arguments, environment, said):
    with said.open("a") as file:
        driver = subprocess.Popen(
            [sys.executable, __file__, *arguments], env=environment, stderr=file
        )
    try:
        yield driver
        wait_for(lambda: driver.poll() is not None, 200)
    finally:
        driver.kill()
        driver.wait()


def _wait_for_calls(driver, log, count):
    goal = len(log.entries()) + count
    wait_for(lambda: len(log.entries()) >= goal or driver.poll() is not None)


def _calls_once_all_is_quiet(log, first, folder):
    """Nothing may outlive the driver. Workers on Ray do not descend from it."""
    wait_for(lambda: not bearers("CHAOS_RUN", str(folder)))
    wait_for(lambda: not any(is_alive(call.split()[0]) for call in log.entries()[first:]))
    return [call.split() for call in log.entries()[first:]]


def _kill(victim, log, folder, ray):
    """The worker that was called last, its actor or its node. False if it has gone already."""
    if victim == "nodes":
        ray.replace_node()
        return True
    mark, ours = ("CHAOS_NODE", ray.address) if ray else ("CHAOS_RUN", str(folder))
    with contextlib.suppress(psutil.Error, IndexError):
        worker = psutil.Process(int(log.entries()[-1].split()[0]))
        process = worker if victim == "workers" else worker.parent()
        is_orphan = victim == "actors" and not process.name().startswith("ray::")
        if worker.environ().get(mark) == ours and not is_orphan:
            process.kill()
            return True
    return False


def _records(journal):
    """The line of each stored evaluation, by its id."""
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    records = zip(map(json.loads, lines), lines, strict=True)
    return {record["id"]: line for record, line in records if record["type"] == "evaluation"}


if __name__ == "__main__":
    drive(*sys.argv[1:])
