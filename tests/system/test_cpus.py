import os

import pytest
import threadpoolctl

import paropt
from paropt.system.cpus import granted_cpus


@pytest.fixture
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    for name in list(os.environ):
        if name.startswith("SLURM") or name.endswith("_THREADS"):
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000"}, 128),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 2),
        ("0::/on/the/host", {"cpu.max": "200000 100000"}, 2),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 128),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "200000"}, 2),
    ],
)
def test_cgroup_quotas(large_machine, tmp_path, membership, files, expected):
    files = {"cpu,cpuacct/cpu.cfs_period_us": "100000", **files}
    files = {"proc/self/cgroup": membership, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert granted_cpus(tmp_path) == expected


def test_affinity_and_slurm(large_machine, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 4, 5})
    assert granted_cpus(tmp_path) == 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert paropt.minimize(lambda x: 0, [(0, 1)], max_evals=1).width == 1


@pytest.mark.parametrize(
    ("own", "expected"),
    [({}, "1"), ({"OPENBLAS_NUM_THREADS": "7"}, "7"), ({"OMP_NUM_THREADS": "2"}, "0")],
)
def test_blas_gets_its_share_unless_the_user_set_it(large_machine, monkeypatch, own, expected):
    for name, value in own.items():
        monkeypatch.setenv(name, value)

    def objective(x):
        threads = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
        return {"set": int(os.environ.get("OPENBLAS_NUM_THREADS", 0)), "real": max([1, *threads])}

    result = paropt.minimize(objective, [(0, 1)], output="set", workers=128, width=1, max_evals=1)
    assert result.fun == int(expected)
    assert own or result.history.outputs["real"] == [1]
