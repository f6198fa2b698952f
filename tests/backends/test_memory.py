"""No test here comes near the machine's memory: limits are small, and shortages are staged."""

import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from core_helpers import batches

import paropt
from paropt.backends.base import Chunk, Job
from paropt.backends.payload import pack
from paropt.backends.processes import memory_watch
from paropt.backends.processes.memory_watch import Supplies, Supply, held_by
from paropt.backends.processes.pool import Processes
from paropt.space import Real, Space

MIB = 2**20
LINE = [(0, 1000)]


def test_a_point_over_its_memory_fails_alone_wherever_in_its_tree_that_is():
    hog = "import time; held = b'x' * 2**27; time.sleep(3600)"

    def objective(x):
        if x[0] == 1:
            exec(hog)
        elif x[0] == 2:  # a grandchild that has left its parent and its session
            subprocess.run(
                ["sh", "-c", '"$0" -Sc "$1" &', sys.executable, hog], start_new_session=True
            )
            time.sleep(3600)
        return x[0]

    options = {"solver": batches(range(4)), "workers": 1, "memory": 110 * MIB}
    history = paropt.minimize(objective, LINE, **options).history
    assert list(history.status) == ["ok", "crash", "crash", "ok"]
    assert all("110 MiB that `memory` allows" in text for text in history.errors.values())


def test_no_point_is_blamed_for_what_earlier_ones_leaked():
    leaked = []

    def objective(x):
        leaked.append(b"x" * (30 * MIB))
        time.sleep(0.07)
        return 0

    options = {"solver": batches(range(5)), "workers": 1, "memory": 110 * MIB}
    assert paropt.minimize(objective, LINE, **options).failures == 0


def test_a_memory_that_cannot_be_kept_is_said_at_once():
    with pytest.raises(paropt.ObjectiveError, match=r"before its first point.*5 MiB of `memory`"):
        paropt.minimize(sum, LINE, workers=1, memory=5 * MIB)
    with pytest.warns(paropt.ParoptWarning, match="`memory` is not kept"):
        paropt.minimize(sum, LINE, backend="serial", memory=5 * MIB, max_evals=1)


def test_a_leak_does_not_grow_a_worker_without_end(monkeypatch):
    monkeypatch.setattr(memory_watch, "_LEAST_LEAK", 50 * MIB)
    monkeypatch.setattr(memory_watch, "_MEASURE_INTERVAL", 0)
    leaked = []

    def objective(x):
        leaked.append(b"x" * (10 * MIB))
        time.sleep(0.004)
        return len(leaked)

    result = paropt.minimize(objective, LINE, solver=batches(range(14)), workers=1)
    assert (result.failures, set(result.history.attempts)) == (0, {1})
    assert 3 < result.history.fun.max() < 10


def test_of_several_pools_only_the_one_with_the_largest_point_ends_it(monkeypatch, tmp_path):
    def supplies():
        yield Supply(400 * MIB, 400 * MIB - held_by(c.pid for c in psutil.Process().children()), 0)

    class Staged:
        __iter__ = staticmethod(supplies)

    def objective(x):
        held = b"x" * (int(x[0]) * MIB)
        while not (tmp_path / "done").exists():
            time.sleep(0.01)
        return len(held) // MIB

    monkeypatch.setattr(memory_watch, "Supplies", Staged)
    monkeypatch.setattr(memory_watch, "_PEER_PATIENCE", 600)
    payload = pack(Job(objective, Space({"x": Real(0, 1000)}, False, {})))
    pools = {size: Processes(payload, 1, memory_ceiling=0.6) for size in (60, 160)}
    outcomes = {}
    try:
        for size, pool in pools.items():
            while not pool.free:
                pool.wait(1, 1)
            pool.submit(Chunk([0], np.array([[float(size)]])))
        while len(outcomes) < 2:
            for size, pool in pools.items():
                for reply in pool.wait(0.02, 0):
                    outcomes[size] = reply.outcomes[0]
                    (tmp_path / "done").touch()
    finally:
        for pool in pools.values():
            pool.close()
    assert outcomes[60][0] == 60
    assert "memory" in outcomes[160][3].error


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ),
    ],
)
def test_a_parent_cgroups_limit_counts_and_its_cache_does_not(membership, folder, files, tmp_path):
    limit, use, prefix = files
    tree = {
        "proc/self/cgroup": membership,
        "proc/meminfo": "MemTotal:  100 kB\nMemAvailable:  60 kB\nSwapFree:  1 kB\n",
        f"sys/fs/cgroup/{folder}/step/{limit}": "max",
        f"sys/fs/cgroup/{folder}/{limit}": "9000",
        f"sys/fs/cgroup/{folder}/{use}": "8000",
        f"sys/fs/cgroup/{folder}/memory.stat": f"{prefix}active_file 5\n{prefix}inactive_file 70\n",
    }
    for name, text in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(Supplies(tmp_path)) == [Supply(102400, 61440, 1024), Supply(9000, 1075, 0)]
