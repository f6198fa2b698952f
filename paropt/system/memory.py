"""How much memory some processes hold, and how much is left to this machine or control group.

Pages of files are never counted, since the system can drop them: a memmap costs nothing.
"""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from paropt.system.cpus import cgroups

_FIELD = re.compile(rb"^(\w+):?\s+(\d+)( kB)?$", re.MULTILINE)
_CGROUP_FILES = (  # of versions 2 and 1: the limit, the use, and the prefix in memory.stat
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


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
