"""One seeded chaos run: kill workers and drivers, tear the journal, and compare with a calm run.

Run as a script, this file is the driver.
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
from core_helpers import CallLog, assert_same, bearers, wait_for, walkers

import paropt

BUDGET = 240
SOLVERS = [walkers, "auto", "gcdvsbi", "pscdm", "dqmp", "rd", "cmaes"]


def value(x):
    return np.nan if x[0] > 1.2 else float((x**2).sum() + np.sin(5 * x).sum())


def study(seed):
    solver = SOLVERS[seed % len(SOLVERS)]
    return {"bounds": [(-2, 2)] * 3, "solver": solver, "seed": seed, "width": 4}


def drive(folder, seed, workers, backend):
    log = CallLog(Path(folder) / "calls")

    def objective(x):
        log.add(f"{os.getpid()} {paropt.current_evaluation().id}")
        time.sleep(random.uniform(0, 0.008))
        return value(x)

    run_dir = Path(folder) / "run"
    options = {"max_evals": BUDGET, "retries": 20, "workers": int(workers), "backend": backend}
    paropt.minimize(objective, **study(int(seed)), **options, run_dir=run_dir)


def chaos_run(seed, folder, backend="processes"):
    """Returns how often each kind of harm was done."""
    dice, harm = random.Random(seed), Counter()
    journal, log = folder / "run" / "journal.jsonl", CallLog(folder / "calls")
    environment = {**os.environ, "CHAOS_RUN": str(folder)}
    for blows_left in range(dice.randint(2, 3), -1, -1):
        stored, before = _stored_ids(journal), len(log.entries())
        command = [sys.executable, __file__, folder, str(seed), str(dice.randint(1, 3)), backend]
        with subprocess.Popen(command, env=environment) as driver:
            for _ in range(dice.randint(0, 2)):
                _wait_for_calls(driver, log, dice.randint(1, 30))
                harm["workers killed"] += _kill_worker(log, folder)
            if blows_left:
                _wait_for_calls(driver, log, dice.randint(0, 40))
                time.sleep(dice.uniform(0, 0.01))
                blow = dice.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
                harm[f"drivers hit by {blow.name}"] += driver.poll() is None
                driver.send_signal(blow)
        wait_for(lambda: not bearers("CHAOS_RUN", str(folder)))
        assert stored.isdisjoint(int(entry.split()[1]) for entry in log.entries()[before:])
        if blows_left and journal.exists() and dice.random() < 0.7:
            os.truncate(journal, max(0, journal.stat().st_size - dice.randint(1, 500)))
            harm["tails torn"] += 1
    assert driver.returncode == 0
    calm = paropt.minimize(value, **study(seed), max_evals=BUDGET, backend="serial")
    assert_same(paropt.load(folder / "run"), calm)
    return harm


def _wait_for_calls(driver, log, count):
    goal = len(log.entries()) + count
    wait_for(lambda: len(log.entries()) >= goal or driver.poll() is not None)


def _kill_worker(log, folder):
    with contextlib.suppress(psutil.Error, IndexError):
        worker = psutil.Process(int(log.entries()[-1].split()[0]))
        if worker.environ().get("CHAOS_RUN") == str(folder):
            worker.kill()
            return True
    return False


def _stored_ids(journal):
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    return {record["id"] for record in map(json.loads, lines) if record["type"] == "evaluation"}


if __name__ == "__main__":
    drive(*sys.argv[1:])
