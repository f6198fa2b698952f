"""Puts a copy of a run in the place of an older copy, and never loses a record by that."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from pathlib import Path

import xxhash

from paropt.errors import InputError
from paropt.journal.lines import salvage, seal, unseal
from paropt.journal.records import FILE_NAME
from paropt.journal.run_folder import LOCK_NAME


def covers(run_dir: Path, other: Path) -> bool:
    """Whether every evaluation in ``other`` is in ``run_dir`` too."""
    return _records(other) <= _records(run_dir)


def take_over(incoming: Path, run_dir: Path) -> None:
    """Moves what is in ``incoming``, which ``covers`` it, to ``run_dir``. Hold that one's lock."""
    entries = [path for path in incoming.iterdir() if path.name not in (LOCK_NAME, FILE_NAME)]
    if not (run_dir / FILE_NAME).exists():
        for path in entries:
            if os.path.lexists(run_dir / path.name):
                raise InputError(
                    f"{run_dir} is no run folder, and its {path.name} would be overwritten. "
                    "Name a new or empty folder."
                )
    # The journal goes first: should the rest be cut short, a second try completes it.
    os.replace(incoming / FILE_NAME, run_dir / FILE_NAME)
    for path in sorted(entries):
        if (path / FILE_NAME).exists() and path.name.startswith("earlier-"):
            _take_earlier(path, run_dir)
        else:
            _replace(path, run_dir / path.name, merge=path.name != "best")


def _take_earlier(earlier: Path, run_dir: Path) -> None:
    """Both sides number the runs that they set aside, each in its own way."""
    places = (run_dir / f"earlier-{count}" for count in itertools.count(1))
    for place in itertools.chain([run_dir / earlier.name], places):
        if not place.exists():
            earlier.rename(place)
            return
        if covers(place, earlier):
            return


def _replace(source: Path, target: Path, merge: bool) -> None:
    if merge and source.is_dir() and target.is_dir():
        for path in list(source.iterdir()):
            _replace(path, target / path.name, merge=False)
    else:
        shutil.rmtree(target, ignore_errors=True)
        os.replace(source, target)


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
