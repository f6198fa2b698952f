"""Decides which worker has to go for its memory: over its limit, too large to stay, or leaking."""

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

_LEAST_LEAK = 256 * 2**20  # bytes; less would replace workers more often, more would waste memory
_LEAK_STEPS = 3  # a worker that grew fewer times has loaded something, and is not leaking
_STEP = 2**20  # bytes of growth that count as a step
_WEIGH_EVERY = 0.02  # seconds between weighings of a worker that grows; each delays a point
_SLOWER_IF_STEADY = 16
_RESERVE_SHARE, _MOST_RESERVE = 0.05, 2**30  # kept free: time to act, against memory left unused
_CULPRIT_SHARE = 0.25  # of the reserve; ending a point that took less would not help
_SCAN_SHARE = 0.01  # of the driver's time, for reading the whole process table
_FASTEST_GROWTH = 20e9  # bytes a second; while much is left, the machine is looked at less often
_LONGEST_PAUSE = 0.5  # seconds between those looks
_PEER_PATIENCE = 2.0  # seconds that another pool is given to end its larger point

_FIELD = re.compile(rb"^(\w+):?\s+(\d+)( kB)?$", re.MULTILINE)
_CGROUP_FILES = (  # of versions 2 and 1: the limit, the use, and the prefix in memory.stat
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


@dataclass
class _Record:
    """A worker's sizes between chunks, in bytes."""

    baseline: int
    """After its first chunk, when it has imported and loaded what it needs."""

    idle: int
    has_worked: bool = False
    steps: int = 0
    next_weighing: float = -math.inf
    members: set[int] = field(default_factory=set)
    """Of its tree at the last full scan, which finds those too that have left their parent."""


class MemoryWatch:
    """``limit`` is for one worker's tree, and ``ceiling`` is the share of the machine to use."""

    def __init__(self, limit: int | None, ceiling: float | None) -> None:
        self._limit, self._ceiling = limit, ceiling
        self._supplies = Supplies()
        self._records: dict[Worker, _Record] = {}
        self._next_scan = self._next_look = 0.0
        self._short_since = math.inf
        self._suspect: Worker | None = None
        self._left = 0

    def admit(self, worker: Worker) -> str | None:
        """It has loaded the objective. The answer is why no point would fit in its limit."""
        size = held_by(descendants(worker.process.pid), exact=self._limit is not None)
        self._records[worker] = _Record(size, size)
        if self._limit is None or size <= self._limit:
            return None
        return (
            f"A worker holds {amount(size)} before its first point, which is more than the "
            f"{amount(self._limit)} of `memory`. That counts Python and the objective's data too: "
            "raise it."
        )

    def forget(self, worker: Worker) -> None:
        self._records.pop(worker, None)

    def is_worn(self, worker: Worker) -> bool:
        """Whether a worker that has just finished a chunk has kept so much that it should go."""
        record, now = self._records[worker], time.monotonic()
        if now < record.next_weighing:
            return False
        size = self._size(worker)
        is_steady = record.has_worked and size <= record.idle + _STEP
        if not record.has_worked:
            record.baseline, record.has_worked = size, True
        elif not is_steady:
            record.steps += 1
        pause = _WEIGH_EVERY * (_SLOWER_IF_STEADY if is_steady and self._limit is None else 1)
        record.idle, record.next_weighing = size, now + pause
        allowance = max(_LEAST_LEAK, record.baseline)
        if self._limit is not None and record.baseline < self._limit:
            allowance = min(allowance, (self._limit - record.baseline) // 2)
        return record.steps >= _LEAK_STEPS and size - record.baseline > allowance

    def culprits(self, busy: Collection[Worker]) -> Iterator[tuple[Worker, str | None]]:
        """The workers to end now, each with its point's error; ``None`` if it is not to blame."""
        over = []
        if self._limit is not None:
            self._scan(busy)
            over = [worker for worker in busy if self._size(worker) > self._limit]
            over = [worker for worker in over if self._size(worker, exact=True) > self._limit]
            for worker in over:
                yield worker, self._over_limit(worker, self._limit)
        if busy and not over and time.monotonic() >= self._next_look:
            yield from self._too_large_to_stay(busy)

    def _over_limit(self, worker: Worker, limit: int) -> str | None:
        record, size = self._records[worker], self._size(worker, exact=True)
        left_by_others = record.idle - record.baseline
        if left_by_others > _STEP and size - left_by_others <= limit:
            return None
        return (
            f"The evaluation was stopped when it held {amount(size)} of memory, more than the "
            f"{amount(limit)} that `memory` allows."
        )

    def _too_large_to_stay(self, busy: Collection[Worker]) -> Iterator[tuple[Worker, str]]:
        spares = [(self._spare(supply), supply) for supply in self._supplies]
        spare, supply = min(spares, key=lambda pair: pair[0], default=(math.inf, None))
        self._next_look = time.monotonic() + min(spare / _FASTEST_GROWTH, _LONGEST_PAUSE)
        suspect, self._suspect = self._suspect, None
        if supply is None or spare >= 0:
            self._short_since = math.inf
            return
        self._short_since = min(self._short_since, time.monotonic())
        self._scan(busy)
        sizes = {worker: self._size(worker, exact=True) for worker in busy}
        largest = max(busy, key=sizes.__getitem__)
        taken = sizes[largest] - self._records[largest].baseline
        is_easing, self._left = supply.left > self._left + _STEP, supply.left
        waits_for_peers = time.monotonic() < self._short_since + _PEER_PATIENCE
        if taken < _CULPRIT_SHARE * min(self._reserve(supply), _MOST_RESERVE):
            return
        if waits_for_peers and _largest_peer(self._records) > sizes[largest]:
            return
        # It takes two looks in a row, since the memory of a peer that was killed comes back slowly.
        if largest is not suspect or is_easing:
            self._suspect = largest
            return
        self._short_since = math.inf
        yield (
            largest,
            f"The evaluation was stopped when it held {amount(sizes[largest])} of memory, as only "
            f"{amount(max(0, supply.left))} of {amount(supply.total)} was left and it was the "
            "largest. Use fewer workers, or state what one point needs with `memory`.",
        )

    def _reserve(self, supply: Supply) -> float:
        if self._ceiling is not None:
            return (1 - self._ceiling) * supply.total
        return min(_RESERVE_SHARE * supply.total, _MOST_RESERVE)

    def _spare(self, supply: Supply) -> float:
        swap = supply.swap if self._ceiling is None else 0  # whoever sets a ceiling counts none
        return supply.left + swap - self._reserve(supply)

    def _size(self, worker: Worker, exact: bool = False) -> int:
        members = {*descendants(worker.process.pid), *self._records[worker].members}
        return held_by(members, exact)

    def _scan(self, busy: Collection[Worker]) -> None:
        if busy and time.monotonic() >= self._next_scan:
            began = time.thread_time()
            found = trees({worker.process.pid: worker.mark for worker in busy})
            for worker in busy:
                self._records[worker].members = found[worker.process.pid]
            self._next_scan = time.monotonic() + (time.thread_time() - began) / _SCAN_SHARE


def _largest_peer(ours: Collection[Worker]) -> int:
    """The size of the largest worker of another pool on this machine: Ray has one in each actor."""
    known = {pid for worker in ours for pid in descendants(worker.process.pid)}
    largest = 0
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            if pid not in known and MAIN.encode() in Path(f"/proc/{pid}/cmdline").read_bytes():
                tree = descendants(pid)
                if os.getpid() not in tree:  # a run within an evaluation
                    largest = max(largest, held_by(tree, exact=True))
    return largest


def held_by(pids: Iterable[int], exact: bool = False) -> int:
    """In bytes. Unless ``exact``, which is slow, a page that n of them share counts n times."""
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
    """What can still be paged out before anything is killed."""


class Supplies:
    """Empty but on Linux. Other systems grow their swap, and do not pick a process to kill."""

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


def amount(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def _fields(path: str | Path) -> dict[str, int]:
    """The numbers in one of the kernel's tables, in bytes; none if it has gone."""
    try:
        with open(path, "rb") as file:
            found = _FIELD.findall(file.read())
    except OSError:
        return {}
    return {name.decode(): int(value) * (1024 if unit else 1) for name, value, unit in found}
