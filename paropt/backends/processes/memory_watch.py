"""Measures the memory of workers, and decides which worker has to be stopped.

A worker is stopped for one of three reasons: it holds more than ``memory`` allows, it is the
largest when the machine runs short, or it keeps growing from point to point. A worker's size is
that of its whole process tree. Pages that are mapped from files never count, because the system can
drop them.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from paropt.backends.processes.worker import MAIN, Worker
from paropt.system.cpus import cgroups
from paropt.system.process_tree import descendants, trees

# Bytes of growth that count as a leak. Less would replace workers more often, and more would waste
# memory.
_LEAST_LEAK = 256 * 2**20
# A worker that grew fewer times than this has loaded something, and is not leaking.
_LEAK_STEPS = 3
_GROWTH_STEP = 2**20  # bytes of growth that count as a step
# Seconds between two measurements of a growing worker. Each one delays the next point.
_MEASURE_INTERVAL = 0.02
_SLOWER_IF_STEADY = 16  # the factor on that interval for a worker that does not grow
# The share of memory that is kept free, and its cap in bytes. It gives time to act.
_RESERVE_SHARE, _MOST_RESERVE = 0.05, 2**30
# A point that has taken less than this share of the reserve is not worth stopping.
_LEAST_USEFUL_SHARE = 0.25
_SCAN_SHARE = 0.01  # the share of the driver's time that may go to reading the process table
# Bytes a second. The machine is checked again before this rate could use up its spare memory.
_FASTEST_GROWTH = 20e9
_LONGEST_PAUSE = 0.5  # seconds between those checks, at most
_PEER_PATIENCE = 2.0  # seconds that another pool is given to end its larger point

_FIELD = re.compile(rb"^(\w+):?\s+(\d+)( kB)?$", re.MULTILINE)
# For versions 2 and 1 of cgroups: the files of the limit and the use, and the prefix of the fields
# in memory.stat.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


@dataclass
class _Usage:
    """What is known of one worker's memory between chunks. Sizes are in bytes."""

    baseline: int
    """The size after the first chunk, when the worker has imported and loaded what it needs."""

    idle: int
    """The size after the latest chunk that was measured."""

    has_worked: bool = False
    steps: int = 0
    """How often the worker has grown since its first chunk."""

    next_measurement: float = -math.inf
    members: set[int] = field(default_factory=set)
    """The process ids in the worker's tree at the last full scan, which finds orphans too."""


class MemoryWatch:
    """Watches the workers of one pool.

    ``limit`` is the most bytes for one worker, and ``ceiling`` is the share of the machine's memory
    that may be in use.
    """

    def __init__(self, limit: int | None, ceiling: float | None) -> None:
        self._limit, self._ceiling = limit, ceiling
        self._supplies = Supplies()
        self._usage: dict[Worker, _Usage] = {}
        self._next_scan = self._next_supply_check = 0.0
        self._short_since = math.inf
        self._suspect: Worker | None = None
        self._last_left = 0

    def admit(self, worker: Worker) -> str | None:
        """Starts to watch a worker that has loaded the objective.

        Returns an error message if the worker is over the limit before its first point.
        """
        size = held_by(descendants(worker.process.pid), exact=self._limit is not None)
        self._usage[worker] = _Usage(size, size)
        if self._limit is None or size <= self._limit:
            return None
        return (
            f"A worker holds {_amount(size)} before its first point, which is more than the "
            f"{_amount(self._limit)} of `memory`. That counts Python and the objective's data too: "
            "raise it."
        )

    def forget(self, worker: Worker) -> None:
        self._usage.pop(worker, None)

    def is_leaking(self, worker: Worker) -> bool:
        """Whether a worker that has just finished a chunk has grown so much that it should go."""
        usage, now = self._usage[worker], time.monotonic()
        if now < usage.next_measurement:
            return False
        size = self._size(worker)
        is_steady = usage.has_worked and size <= usage.idle + _GROWTH_STEP
        if not usage.has_worked:
            usage.baseline, usage.has_worked = size, True
        elif not is_steady:
            usage.steps += 1
        pause = _MEASURE_INTERVAL * (_SLOWER_IF_STEADY if is_steady and self._limit is None else 1)
        usage.idle, usage.next_measurement = size, now + pause
        allowance = max(_LEAST_LEAK, usage.baseline)
        if self._limit is not None and usage.baseline < self._limit:
            allowance = min(allowance, (self._limit - usage.baseline) // 2)
        return usage.steps >= _LEAK_STEPS and size - usage.baseline > allowance

    def workers_to_stop(self, busy: Collection[Worker]) -> Iterator[tuple[Worker, str | None]]:
        """Yields each worker to stop now, and its point's error (``None`` if it is blameless)."""
        over = []
        if self._limit is not None:
            self._scan_trees(busy)
            over = [worker for worker in busy if self._size(worker) > self._limit]
            over = [worker for worker in over if self._size(worker, exact=True) > self._limit]
            for worker in over:
                yield worker, self._limit_error(worker, self._limit)
        if busy and not over and time.monotonic() >= self._next_supply_check:
            yield from self._stop_for_shortage(busy)

    def _limit_error(self, worker: Worker, limit: int) -> str | None:
        """Returns ``None`` if the point would have fitted but for what earlier points leaked."""
        usage, size = self._usage[worker], self._size(worker, exact=True)
        leaked = usage.idle - usage.baseline
        if leaked > _GROWTH_STEP and size - leaked <= limit:
            return None
        return (
            f"The evaluation was stopped when it held {_amount(size)} of memory, more than the "
            f"{_amount(limit)} that `memory` allows."
        )

    def _stop_for_shortage(self, busy: Collection[Worker]) -> Iterator[tuple[Worker, str]]:
        """Yields the largest worker if the machine has less than its reserve left.

        If another pool on the machine has a larger worker, that pool is given time to act first.
        """
        spares = [(self._spare(supply), supply) for supply in self._supplies]
        spare, supply = min(spares, key=lambda pair: pair[0], default=(math.inf, None))
        self._next_supply_check = time.monotonic() + min(spare / _FASTEST_GROWTH, _LONGEST_PAUSE)
        suspect, self._suspect = self._suspect, None
        if supply is None or spare >= 0:
            self._short_since = math.inf
            return
        self._short_since = min(self._short_since, time.monotonic())
        self._scan_trees(busy)
        sizes = {worker: self._size(worker, exact=True) for worker in busy}
        largest = max(busy, key=sizes.__getitem__)
        taken = sizes[largest] - self._usage[largest].baseline
        is_easing, self._last_left = supply.left > self._last_left + _GROWTH_STEP, supply.left
        waits_for_peers = time.monotonic() < self._short_since + _PEER_PATIENCE
        if taken < _LEAST_USEFUL_SHARE * min(self._reserve(supply), _MOST_RESERVE):
            return
        if waits_for_peers and _largest_peer(self._usage) > sizes[largest]:
            return
        # A worker must be the suspect in two checks in a row, because the memory of another pool's
        # killed worker comes back slowly.
        if largest is not suspect or is_easing:
            self._suspect = largest
            return
        self._short_since = math.inf
        yield (
            largest,
            f"The evaluation was stopped when it held {_amount(sizes[largest])} of memory, as only "
            f"{_amount(max(0, supply.left))} of {_amount(supply.total)} was left and it was the "
            "largest. Use fewer workers, or state what one point needs with `memory`.",
        )

    def _reserve(self, supply: Supply) -> float:
        if self._ceiling is not None:
            return (1 - self._ceiling) * supply.total
        return min(_RESERVE_SHARE * supply.total, _MOST_RESERVE)

    def _spare(self, supply: Supply) -> float:
        """Returns the bytes that are left beyond the reserve, which is negative in a shortage."""
        # The ceiling stands for Ray's, which ignores swap.
        swap = supply.swap if self._ceiling is None else 0
        return supply.left + swap - self._reserve(supply)

    def _size(self, worker: Worker, exact: bool = False) -> int:
        members = {*descendants(worker.process.pid), *self._usage[worker].members}
        return held_by(members, exact)

    def _scan_trees(self, busy: Collection[Worker]) -> None:
        """Updates the members of each worker's tree, as often as ``_SCAN_SHARE`` allows."""
        if busy and time.monotonic() >= self._next_scan:
            began = time.thread_time()
            found = trees({worker.process.pid: worker.mark for worker in busy})
            for worker in busy:
                self._usage[worker].members = found[worker.process.pid]
            self._next_scan = time.monotonic() + (time.thread_time() - began) / _SCAN_SHARE


def _largest_peer(ours: Collection[Worker]) -> int:
    """Returns the size of the largest worker of any other pool on this machine.

    On Ray, each actor has a pool of its own.
    """
    known = {pid for worker in ours for pid in descendants(worker.process.pid)}
    largest = 0
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            if pid not in known and MAIN.encode() in Path(f"/proc/{pid}/cmdline").read_bytes():
                tree = descendants(pid)
                if os.getpid() not in tree:  # This run may itself be inside that worker.
                    largest = max(largest, held_by(tree, exact=True))
    return largest


def held_by(pids: Iterable[int], exact: bool = False) -> int:
    """Returns the bytes of memory that these processes hold.

    A page that n of them share counts n times, unless the measurement is ``exact``, which is slow.
    """
    return sum(_held(pid, exact) for pid in pids)


def _held(pid: int, exact: bool) -> int:
    if sys.platform == "linux":
        if exact and "Pss_Anon" in (shares := _fields(f"/proc/{pid}/smaps_rollup")):
            return shares["Pss_Anon"] + shares["Pss_Shmem"] + shares["SwapPss"]
        status = _fields(f"/proc/{pid}/status")
        return sum(status.get(name, 0) for name in ("RssAnon", "RssShmem", "VmSwap"))
    else:
        import psutil

        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            return process.memory_full_info().uss if exact else process.memory_info().rss
        return 0


@dataclass(frozen=True)
class Supply:
    """The memory of the machine, or of a control group, in bytes."""

    total: int
    left: int
    swap: int
    """The free swap space, which can be used before anything is killed."""


class Supplies:
    """Iterating gives the present ``Supply`` of the machine and of each cgroup that has a limit.

    It gives none outside Linux. Other systems grow their swap space, and do not kill processes.
    """

    def __init__(self, root: Path = Path("/")) -> None:
        self._machine = root / "proc/meminfo"
        total = _fields(self._machine).get("MemTotal", 0)
        self._groups: list[tuple[int, Path, str]] = []
        for folder in cgroups("memory", root):
            for limit_file, use_file, prefix in _CGROUP_FILES:
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    if (limit := int((folder / limit_file).read_text())) < total:
                        self._groups.append((limit, folder / use_file, prefix))

    def __iter__(self) -> Iterator[Supply]:
        machine = _fields(self._machine)
        swap = machine.get("SwapFree", 0)
        if "MemAvailable" in machine:
            yield Supply(machine["MemTotal"], machine["MemAvailable"], swap)
        for limit, use_file, prefix in self._groups:
            with contextlib.suppress(OSError, ValueError):
                used, kinds = int(use_file.read_text()), _fields(use_file.with_name("memory.stat"))
                cached = sum(kinds.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield Supply(limit, limit - used + cached, 0)


def _amount(size: float) -> str:
    """Formats a size in bytes for a message."""
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def _fields(path: str | Path) -> dict[str, int]:
    """Reads a kernel file such as /proc/meminfo as bytes by name. A missing file has no fields."""
    try:
        with open(path, "rb") as file:
            found = _FIELD.findall(file.read())
    except OSError:
        return {}
    return {name.decode(): int(value) * (1024 if unit else 1) for name, value, unit in found}
