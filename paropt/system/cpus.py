"""Counts the CPUs that this process may use, and limits the threads of numerical libraries."""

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
    """Returns the least of the CPU count, the affinity mask, the cgroup quotas and SLURM's grant.

    ``root`` is the folder that holds ``proc`` and ``sys``.
    """
    limits = [os.cpu_count() or 1, *_cgroup_quotas(root)]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        with contextlib.suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]))
    return max(1, min(limits))


def thread_settings(threads: int, environment: Mapping[str, str]) -> dict[str, str]:
    """Returns the variables to add to ``environment`` to limit each library to ``threads``."""
    # Libraries prefer their own variable to OMP_NUM_THREADS, so ours would overrule the user's.
    if "OMP_NUM_THREADS" in environment:
        return {}
    return {name: str(threads) for name in _THREAD_VARIABLES if name not in environment}


def cgroups(controller: str, root: Path) -> Iterator[Path]:
    """Yields the folders of this process's control groups, and of their parents.

    The limits of a parent group apply to its children too.
    """
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        # Version 2 lists no controllers.
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / level


def _cgroup_quotas(root: Path) -> Iterator[int]:
    """Yields each CPU quota in whole CPUs.

    Versions 2 and 1 of cgroups keep it in different files.
    """
    for folder in cgroups("cpu", root):
        for files in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                words = " ".join((folder / name).read_text() for name in files).split()
                quota, period = map(int, words)
                if quota > 0:
                    yield math.ceil(quota / period)
