"""Puts a copy of a run in the place of an older copy, and loses no record and no user's file."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from pathlib import Path

import xxhash

from paropt.backends.ray.archive import LEFT_OUT
from paropt.journal.kept_folders import best_folder, best_place, is_kept, kept_in, retire, vacant
from paropt.journal.records import FILE_NAME, salvage, seal, unseal
from paropt.journal.run_folder import LOCK_NAME

INSTALLED = "paropt-installed.json"
"""In the folder of a submitted run: the digests of its local requirements."""

_OWN_FILES = (INSTALLED, LEFT_OUT)
_IN_PASSING = (LOCK_NAME, ".paropt-incoming", ".incoming-")  # how their names begin


def covers(run_dir: Path, other: Path) -> bool:
    """Whether every evaluation in ``other`` is in ``run_dir`` too."""
    return _records(other) <= _records(run_dir)


def take_over(incoming: Path, run_dir: Path) -> None:
    """Moves what is in ``incoming``, which ``covers`` it, to ``run_dir``. Hold that one's lock."""
    # The journal goes first: should the rest be cut short, a second try completes it.
    os.replace(incoming / FILE_NAME, run_dir / FILE_NAME)
    _take_kept_folders(incoming, run_dir)
    for path in sorted(incoming.iterdir()):
        if path.name.startswith("earlier-") and (path / FILE_NAME).exists():
            _take_earlier(path, run_dir)
        elif path.name in _OWN_FILES:
            os.replace(path, run_dir / path.name)
        elif not path.name.startswith(_IN_PASSING):
            _add(path, run_dir / path.name)


def _take_kept_folders(incoming: Path, run_dir: Path) -> None:
    """Which point is the best, and which are on the front, only the newer copy knows."""
    for outdated in kept_in(run_dir, "front"):
        retire(outdated, run_dir)
    if best := best_folder(incoming):
        best.rename(vacant(best_place(run_dir)))
    for folder in kept_in(incoming):
        place = run_dir / folder.relative_to(incoming)
        if is_kept(place):
            shutil.rmtree(folder)  # a point's folder does not change
        else:
            place.parent.mkdir(exist_ok=True)
            folder.rename(vacant(place))


def _take_earlier(earlier: Path, run_dir: Path) -> None:
    """Both sides number the runs that they set aside, each in its own way."""
    places = (run_dir / f"earlier-{count}" for count in itertools.count(1))
    for place in itertools.chain([run_dir / earlier.name], places):
        if not place.exists():
            earlier.rename(place)
            return
        if covers(place, earlier):
            return


def _add(source: Path, target: Path) -> None:
    """What paropt did not make comes along, but replaces nothing."""
    if not os.path.lexists(target):
        source.rename(target)
    elif source.is_dir() and target.is_dir() and not is_kept(target):
        for path in list(source.iterdir()):
            _add(path, target / path.name)


def _records(run_dir: Path) -> set[int]:
    """A digest of each. A torn line is no record; a damaged one may hold some."""
    digests: set[int] = set()
    with contextlib.suppress(FileNotFoundError), (run_dir / FILE_NAME).open("rb") as file:
        for line in file:
            whole = unseal(line.rstrip())
            for record in salvage(line) if whole is None else [whole]:
                if record.get("type") in ("evaluation", "gradient"):
                    digests.add(xxhash.xxh3_64_intdigest(seal(record)))
    return digests
