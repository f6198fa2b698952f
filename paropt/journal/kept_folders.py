"""Keeps the working folders of the best point, of a front and of failed points.

Each holds a manifest of what was in it when it was kept. paropt removes a folder only if it has
one and nothing has been added since. With cases, a point's folder has a subfolder for each case.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from paropt.errors import warn
from paropt.evaluation import OK, Detail
from paropt.result.ledger import Ledger
from paropt.simulation.process import COMMAND
from paropt.system.process_tree import guarded

FAILED_CAP, FRONT_CAP = 20, 50
MANIFEST = "paropt.kept"
BEST_NAMES = ("best", "paropt-best")
"""The second serves where the user has something of the first name."""

GROUPS = ("failed", "front", "points")

_UNFINISHED = ".paropt-unfinished"  # holds the folders of a point's cases until it has them all
_LONGEST_NAME = 60  # characters of a case's folder; they may take 4 bytes each, of 255
_RESERVED = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d|paropt)(\..*)?")  # by Windows, and by us


class KeptFolders:
    """With no run folder, only failed points (or all, if asked) are kept, in a temporary one."""

    def __init__(self, run_dir: Path | None, keep_all: bool, ledger: Ledger) -> None:
        self._home, self._has_run_dir, self._keep_all = run_dir, run_dir is not None, keep_all
        self._ledger, self._has_warned = ledger, False
        self._wants_replicate = False
        groups = [path.parent.name for path in kept_in(run_dir)] if run_dir else []
        self._failed = groups.count("failed")
        self._front = np.arange(len(ledger))  # rows; those that are beaten go at the first look
        self._subfolders = case_folders(ledger.goal.cases.names)
        self._unfinished = run_dir and run_dir / _UNFINISHED
        self._exits = contextlib.ExitStack()
        if run_dir is not None:
            with self._warning(_UNFINISHED):
                self._take_up_unfinished(run_dir)

    def close(self) -> None:
        self._exits.close()
        if self._unfinished is not None:
            with contextlib.suppress(OSError):  # a resume needs what is still in it
                self._unfinished.rmdir()

    def confirms_from(self, ticket: int | None) -> None:
        """A noisy run's best folder is that of the first confirming run, and not the luckiest."""
        rows = zip(self._ledger.ticket, self._ledger.status, strict=True)
        self._wants_replicate = ticket is not None and not any(
            t >= ticket and s == OK for t, s in rows
        )

    @property
    def wants_failed(self) -> bool:
        return self._keep_all or self._failed < FAILED_CAP

    @property
    def wants_below(self) -> float:
        """The value at or under which a point's folder is wanted."""
        if self._subfolders:  # one case does not tell how its point will fare
            return math.inf if self._has_run_dir or self.wants_failed else -math.inf
        if self._ledger.goal.noisy and not self._keep_all:
            return math.inf if self._has_run_dir and self._wants_replicate else -math.inf
        if self._keep_all or (self._has_run_dir and self._ledger.goal.is_front):
            return math.inf
        return self._ledger.best_value if self._has_run_dir else -math.inf

    def hold(self, id: int, case: int, detail: Detail) -> None:
        """Takes the folder of one case, until the point with this ``id`` is whole."""
        with self._warning(_UNFINISHED):
            self._unfinished = self._unfinished or self._exits.enter_context(guarded())[0] / "cases"
            place = self._unfinished / str(id) / self._subfolders[case]
            shutil.rmtree(place, ignore_errors=True)  # of an evaluation whose record was lost
            place.mkdir(parents=True)
            for path in list(Path(str(detail.folder)).iterdir()):
                shutil.move(path, place / path.name)
        discard(detail)

    def held(self, id: int) -> str | None:
        """The folder with the point's cases in it, if any of them had one."""
        folder = self._unfinished and self._unfinished / str(id)
        return str(folder) if folder and folder.is_dir() else None

    def failed(self, id: int, detail: Detail) -> None:
        """Adds the folder's new place to the error text."""
        if self.wants_failed and (place := self._keep(detail, id, "failed")):
            self._failed += 1
            detail.error = f"{detail.error}\nIts folder is kept in {place}"
        discard(detail)

    def succeeded(self, row: int, detail: Detail) -> None:
        ledger = self._ledger
        is_best = self._wants_replicate if ledger.goal.noisy else row == ledger.best
        has_front, self._wants_replicate = ledger.goal.is_front and not ledger.goal.noisy, False
        groups: list[str | None] = [None] if is_best and self._has_run_dir else []
        groups += ["front"] * (self._has_run_dir and has_front and self._joins_front(row))
        groups += ["points"] * self._keep_all
        for later, group in enumerate(groups, 1 - len(groups)):
            self._keep(detail, ledger.id[row], group, copy=bool(later))
        discard(detail)

    def rank_again(self) -> None:
        """After a change of the goal: a folder that is no longer the best or on the front moves."""
        if self._home is None or not self._has_run_dir:
            return
        ledger, front = self._ledger, set[int]()
        best_id = None if ledger.best is None or ledger.goal.noisy else ledger.id[ledger.best]
        if ledger.goal.is_front:
            front = {ledger.id[row] for row in ledger.non_dominated(self._front)}
        stale = [
            path
            for path in kept_in(self._home, "front")
            if _manifest(path).get("id") not in ({best_id} if path.parent == self._home else front)
        ]
        with self._warning("points"):
            for path in stale:
                _put_aside(path, self._home)
            if best_id is not None and best_folder(self._home) is None:
                for path in kept_in(self._home):
                    if _manifest(path).get("id") == best_id:
                        shutil.copytree(path, self._best_place(), symlinks=True)
                        break

    def _take_up_unfinished(self, run_dir: Path) -> None:
        """A point that was kept is unfinished again if the journal has lost its last record."""
        ids = set(map(str, self._ledger.evaluations.unfinished))
        for folder in run_dir.glob(f"{_UNFINISHED}/*"):
            if folder.name not in ids:
                shutil.rmtree(folder)
        for folder in kept_in(run_dir) if ids else ():
            id = str(_manifest(folder).get("id"))
            if id in ids and not self.held(int(id)):
                _copy(folder, run_dir / _UNFINISHED / id)

    def _joins_front(self, row: int) -> bool:
        """Also removes the folders of the points that this one beats."""
        assert self._home is not None
        ledger = self._ledger
        self._front = ledger.non_dominated(np.append(self._front, row))
        ids = {ledger.id[member] for member in self._front}
        kept = [path for path in kept_in(self._home, "front") if path.parent.name == "front"]
        beaten = [path for path in kept if _manifest(path).get("id") not in ids]
        with self._warning("front"):
            for path in beaten:
                retire(path, self._home)
        return row in self._front and len(kept) - len(beaten) < FRONT_CAP

    def _keep(self, detail: Detail, id: int, group: str | None, copy: bool = False) -> Path | None:
        """In a group under its id, or else as the best."""
        assert detail.folder is not None
        with self._warning(group or "best"):
            self._home = self._home or Path(tempfile.mkdtemp(prefix="paropt-kept-"))
            incoming = self._home / ".paropt-incoming"  # so that half a folder is never in place
            shutil.rmtree(incoming, ignore_errors=True)
            incoming.mkdir()  # made here, so that the umask decides its mode
            for path in list(Path(detail.folder).iterdir()):
                (_copy if copy else shutil.move)(path, incoming / path.name)
            manifest = {"id": id, "files": _listing(incoming)}
            (incoming / MANIFEST).write_text(json.dumps(manifest), encoding="ascii")
            place = self._home / group / str(id) if group else self._best_place()
            place.parent.mkdir(exist_ok=True)
            if is_kept(place):
                retire(place, self._home)
            return incoming.rename(vacant(place))
        return None

    def _best_place(self) -> Path:
        assert self._home is not None
        place, usual = best_place(self._home), self._home / BEST_NAMES[0]
        if place != usual and not self._has_warned:
            self._has_warned = True
            warn(f"{usual} is not paropt's, so the best point's folder is kept in {place}.")
        return place

    @contextlib.contextmanager
    def _warning(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            warn(f"A folder could not be kept in {name}: {error}. The run goes on.")


def case_folders(names: Sequence[str]) -> list[str]:
    """A subfolder's name for each case: its own name, or else a safe likeness with its number."""
    folders: dict[str, str] = {}
    for index, name in enumerate(names):
        safe = re.sub(r"[^\w .,+=()-]|^[ .-]|[ .]$", "_", name[:_LONGEST_NAME])
        if safe != name or name.casefold() in folders or _RESERVED.fullmatch(name):
            safe = f"{index}~{safe}"
        folders[safe.casefold()] = safe
    return list(folders.values())


def is_kept(folder: Path) -> bool:
    """Whether paropt made it. Format 1 wrote no manifest."""
    has_mark = any((folder / name).is_file() for name in (MANIFEST, COMMAND))
    return has_mark and not folder.is_symlink()


def kept_in(run_dir: Path, *groups: str) -> list[Path]:
    """The folders that paropt has kept there: the best, and those in these groups or in all."""
    places = [run_dir / name for name in BEST_NAMES]
    places += [path for group in groups or GROUPS for path in sorted(run_dir.glob(f"{group}/*"))]
    return list(filter(is_kept, places))


def best_folder(run_dir: Path) -> Path | None:
    return next(filter(is_kept, (run_dir / name for name in reversed(BEST_NAMES))), None)


def best_place(run_dir: Path) -> Path:
    """Where the best point's folder is to go."""
    usual, other = (run_dir / name for name in BEST_NAMES)
    return usual if not is_kept(other) and (is_kept(usual) or not _exists(usual)) else other


def retire(folder: Path, run_dir: Path) -> None:
    """Removes a kept folder; or moves it to ``points``, if somebody has added to it."""
    if set(_listing(folder)) <= {MANIFEST, *_manifest(folder).get("files", ())}:
        shutil.rmtree(folder)
    else:
        _put_aside(folder, run_dir)


def _put_aside(folder: Path, run_dir: Path) -> None:
    place = run_dir / "points" / str(_manifest(folder).get("id", "earlier-best"))
    place.parent.mkdir(exist_ok=True)
    folder.rename(vacant(place))


def discard(detail: Detail) -> None:
    if detail.folder is not None:
        shutil.rmtree(detail.folder, ignore_errors=True)
        detail.folder = None


def _manifest(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    return {}


def _listing(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def _copy(source: Path, target: Path) -> None:
    if source.is_dir() and not source.is_symlink():
        shutil.copytree(source, target, symlinks=True)
    else:
        shutil.copy2(source, target, follow_symlinks=False)


def _exists(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def vacant(place: Path) -> Path:
    others = (place.with_name(f"{place.name}-{count}") for count in itertools.count(1))
    return next(path for path in itertools.chain([place], others) if not _exists(path))
