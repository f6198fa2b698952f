"""Keeps a simulator's working folders of the best point, of a front and of failed points.

The best point's folder is ``best`` in the run folder. The others are in the *groups* ``failed``,
``front`` and ``points``, each under its point's id. With cases, a point's folder has a subfolder
for each case.

Each kept folder holds a manifest, which lists what was in it when it was kept. paropt removes a
folder only if it has a manifest and nothing has been added to it since.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import os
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
"""At most so many folders are kept of failed points, and of the points of a front."""

MANIFEST = "paropt.kept"
BEST_NAMES = ("best", "paropt-best")
"""The names of the best point's folder. The second is used if the user has taken the first."""

GROUPS = ("failed", "front", "points")

_UNFINISHED = ".paropt-unfinished"
"""This folder holds the folders of a point's cases until all its cases have finished."""

_LONGEST_NAME = 60
"""The most characters in a case's folder name. Each may take 4 of the 255 bytes of a name."""

_RESERVED = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d|paropt)(\..*)?")
"""Windows or paropt itself has reserved these names."""


class KeptFolders:
    """Receives the working folder of each finished evaluation, and keeps or removes it.

    Without a run folder, only the folders of failed points are kept, or all with ``keep_all``. They
    then go into a temporary folder.
    """

    def __init__(self, run_dir: Path | None, keep_all: bool, ledger: Ledger) -> None:
        self._home, self._has_run_dir, self._keep_all = run_dir, run_dir is not None, keep_all
        self._ledger, self._has_warned = ledger, False
        self._wants_replicate = False
        self._failed = sum(map(is_kept, run_dir.glob("failed/*"))) if run_dir else 0
        self._front = np.arange(len(ledger))  # The rows that may still be on the front.
        self._subfolders = case_folders(ledger.goal.cases.names)
        self._unfinished = run_dir and run_dir / _UNFINISHED
        self._exits = contextlib.ExitStack()
        if run_dir is not None:
            with self._warn_on_error(_UNFINISHED):
                self._restore_unfinished(run_dir)

    def close(self) -> None:
        self._exits.close()
        if self._unfinished is not None:
            with contextlib.suppress(OSError):  # If it is not empty, a resume needs it.
                self._unfinished.rmdir()

    def confirms_from(self, ticket: int | None) -> None:
        """Notes the ticket at which a noisy run's confirmation begins, or ``None`` in a search.

        The best folder of a noisy run is that of its first confirming run, and not of its luckiest
        run.
        """
        rows = zip(self._ledger.ticket, self._ledger.status, strict=True)
        self._wants_replicate = ticket is not None and not any(
            t >= ticket and s == OK for t, s in rows
        )

    @property
    def wants_failed(self) -> bool:
        """Whether a worker should hand over the folder of a failed point."""
        return self._keep_all or self._failed < FAILED_CAP

    @property
    def wants_below(self) -> float:
        """A worker should hand over a point's folder if its value is at most this."""
        if self._subfolders:  # One case does not tell how good its point will be.
            return math.inf if self._has_run_dir or self.wants_failed else -math.inf
        if self._ledger.goal.noisy and not self._keep_all:
            return math.inf if self._has_run_dir and self._wants_replicate else -math.inf
        if self._keep_all or (self._has_run_dir and self._ledger.goal.is_front):
            return math.inf
        return self._ledger.best_value if self._has_run_dir else -math.inf

    def hold(self, id: int, case: int, detail: Detail) -> None:
        """Keeps the folder of one case until all cases of the point ``id`` have finished."""
        with self._warn_on_error(_UNFINISHED):
            self._unfinished = self._unfinished or self._exits.enter_context(guarded())[0] / "cases"
            place = self._unfinished / str(id) / self._subfolders[case]
            shutil.rmtree(place, ignore_errors=True)  # Its earlier record may have been lost.
            place.mkdir(parents=True)
            for path in list(Path(str(detail.folder)).iterdir()):
                shutil.move(path, place / path.name)
        discard(detail)

    def held(self, id: int) -> str | None:
        """Returns the folder in which the point's cases are held, if any case had a folder."""
        folder = self._unfinished and self._unfinished / str(id)
        return str(folder) if folder and folder.is_dir() else None

    def failed(self, id: int, detail: Detail) -> None:
        """Keeps a failed point's folder if there is room, and adds its place to the error."""
        if self.wants_failed and (place := self._keep(detail, id, "failed")):
            self._failed += 1
            detail.error = f"{detail.error}\nIts folder is kept in {place}"
        discard(detail)

    def succeeded(self, row: int, detail: Detail) -> None:
        """Keeps a successful point's folder in each place where it belongs."""
        ledger = self._ledger
        is_best = self._wants_replicate if ledger.goal.noisy else row == ledger.best
        has_front, self._wants_replicate = ledger.goal.is_front and not ledger.goal.noisy, False
        groups: list[str | None] = [None] if is_best and self._has_run_dir else []
        groups += ["front"] * (self._has_run_dir and has_front and self._joins_front(row))
        groups += ["points"] * self._keep_all
        for group in groups:
            self._keep(detail, ledger.id[row], group, copy=group != groups[-1])
        discard(detail)

    def rank_again(self) -> None:
        """Updates ``best`` and ``front`` after a change of the goal.

        A folder that no longer belongs there moves to ``points``. If a folder of the new best point
        was kept, it is copied to ``best``.
        """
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
        with self._warn_on_error("points"):
            for path in stale:
                _put_aside(path, self._home)
            if best_id is not None and best_folder(self._home) is None:
                for path in kept_in(self._home):
                    if _manifest(path).get("id") == best_id:
                        shutil.copytree(path, self._best_place(), symlinks=True)
                        break

    def _restore_unfinished(self, run_dir: Path) -> None:
        """Makes the held folders agree with the journal when a run resumes.

        A point whose folder was kept is unfinished again if the journal has lost its last record.
        """
        ids = set(map(str, self._ledger.evaluations.unfinished))
        for folder in run_dir.glob(f"{_UNFINISHED}/*"):
            if folder.name not in ids:
                shutil.rmtree(folder)
        for folder in kept_in(run_dir) if ids else ():
            id = str(_manifest(folder).get("id"))
            if id in ids and not self.held(int(id)):
                _copy(folder, run_dir / _UNFINISHED / id)

    def _joins_front(self, row: int) -> bool:
        """Whether the row's folder belongs in ``front``. Folders that it beats are removed."""
        assert self._home is not None
        ledger = self._ledger
        self._front = ledger.non_dominated(np.append(self._front, row))
        ids = {ledger.id[member] for member in self._front}
        kept = [path for path in kept_in(self._home, "front") if path.parent.name == "front"]
        beaten = [path for path in kept if _manifest(path).get("id") not in ids]
        with self._warn_on_error("front"):
            for path in beaten:
                retire(path, self._home)
        return row in self._front and len(kept) - len(beaten) < FRONT_CAP

    def _keep(self, detail: Detail, id: int, group: str | None, copy: bool = False) -> Path | None:
        """Moves or copies a folder into a group, or to ``best`` if ``group`` is ``None``.

        It returns the folder's new place, or warns and returns ``None`` if that failed.
        """
        assert detail.folder is not None
        with self._warn_on_error(group or "best"):
            self._home = self._home or Path(tempfile.mkdtemp(prefix="paropt-kept-"))
            # The folder is put together under another name, so half of it is never in place.
            incoming = self._home / ".paropt-incoming"
            shutil.rmtree(incoming, ignore_errors=True)
            incoming.mkdir()  # Unlike a temporary folder, it gets its mode from the umask.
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
    def _warn_on_error(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            warn(f"A folder could not be kept in {name}: {error}. The run goes on.")


def case_folders(names: Sequence[str]) -> list[str]:
    """Returns a subfolder's name for each case. An unsafe name is made safe and gets a number."""
    folders: dict[str, str] = {}
    for index, name in enumerate(names):
        safe = re.sub(r"[^\w .,+=()-]|^[ .-]|[ .]$", "_", name[:_LONGEST_NAME])
        if safe != name or name.casefold() in folders or _RESERVED.fullmatch(name):
            safe = f"{index}~{safe}"
        folders[safe.casefold()] = safe
    return list(folders.values())


def is_kept(folder: Path) -> bool:
    """Whether paropt made this folder. Format 1 wrote no manifest, but left the command's file."""
    has_mark = any((folder / name).is_file() for name in (MANIFEST, COMMAND))
    return has_mark and not folder.is_symlink()


def kept_in(run_dir: Path, *groups: str) -> list[Path]:
    """Returns the best point's folder and the kept folders of these groups, by default of all."""
    places = [run_dir / name for name in BEST_NAMES]
    places += [path for group in groups or GROUPS for path in sorted(run_dir.glob(f"{group}/*"))]
    return list(filter(is_kept, places))


def best_folder(run_dir: Path) -> Path | None:
    """Returns the best point's folder, if one is kept."""
    return next(filter(is_kept, (run_dir / name for name in reversed(BEST_NAMES))), None)


def best_place(run_dir: Path) -> Path:
    """Returns the path at which the best point's folder is to be kept."""
    usual, other = (run_dir / name for name in BEST_NAMES)
    return usual if not is_kept(other) and (is_kept(usual) or not os.path.lexists(usual)) else other


def retire(folder: Path, run_dir: Path) -> None:
    """Removes a kept folder, or moves it to ``points`` if somebody has added to it."""
    if set(_listing(folder)) <= {MANIFEST, *_manifest(folder).get("files", ())}:
        shutil.rmtree(folder)
    else:
        _put_aside(folder, run_dir)


def _put_aside(folder: Path, run_dir: Path) -> None:
    place = run_dir / "points" / str(_manifest(folder).get("id", "earlier-best"))
    place.parent.mkdir(exist_ok=True)
    folder.rename(vacant(place))


def discard(detail: Detail) -> None:
    """Removes an evaluation's working folder, if it still has one."""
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


def vacant(place: Path) -> Path:
    """Returns ``place`` or, if that exists, the first free path with a number added to its name."""
    others = (place.with_name(f"{place.name}-{count}") for count in itertools.count(1))
    return next(path for path in itertools.chain([place], others) if not os.path.lexists(path))
