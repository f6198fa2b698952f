"""How many CPUs this process is really granted, and each worker's share of threads."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def granted_cpus(root: Path = Path("/")) -> int:
    """The least of the machine's CPUs, the affinity mask, the cgroup quotas and SLURM's grant."""
    limits = [os.cpu_count() or 1, *_cgroup_quotas(root)]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        with contextlib.suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]))
    return max(1, min(limits))


def thread_settings(threads: int, environment: Mapping[str, str]) -> dict[str, str]:
    """The variables to add to ``environment`` that hold numerical libraries to ``threads``."""
    # Libraries prefer their own variable to OMP_NUM_THREADS, so ours would overrule the user's.
    if "OMP_NUM_THREADS" in environment:
        return {}
    return {name: str(threads) for name in _THREAD_VARIABLES if name not in environment}


def cgroups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control groups and their parents, whose limits bind too."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / level


def _cgroup_quotas(root: Path) -> Iterator[int]:
    for folder in cgroups("cpu", root):
        for files in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                words = " ".join((folder / name).read_text() for name in files).split()
                quota, period = map(int, words)
                if quota > 0:
                    yield math.ceil(quota / period)
