"""Updates a run folder from a newer copy of the run.

No record and no file of the user's is lost.
"""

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
"""The file in a submitted run's folder that holds the digests of its local requirements."""

_OWN_FILES = (INSTALLED, LEFT_OUT)
_TEMPORARY_PREFIXES = (LOCK_NAME, ".paropt-incoming", ".incoming-")  # These files are not copied.


def covers(run_dir: Path, other: Path) -> bool:
    """Whether every evaluation in ``other`` is in ``run_dir`` too."""
    return _records(other) <= _records(run_dir)


def take_over(incoming: Path, run_dir: Path) -> None:
    """Moves the newer copy ``incoming`` into ``run_dir``.

    The caller must hold the lock of ``run_dir``, and must have checked ``covers(incoming,
    run_dir)``.
    """
    # The journal moves first. If the rest is interrupted, a second attempt completes it.
    os.replace(incoming / FILE_NAME, run_dir / FILE_NAME)
    _take_kept_folders(incoming, run_dir)
    for path in sorted(incoming.iterdir()):
        if path.name.startswith("earlier-") and (path / FILE_NAME).exists():
            _take_earlier(path, run_dir)
        elif path.name in _OWN_FILES:
            os.replace(path, run_dir / path.name)
        elif not path.name.startswith(_TEMPORARY_PREFIXES):
            _add(path, run_dir / path.name)


def _take_kept_folders(incoming: Path, run_dir: Path) -> None:
    """Moves the points' kept folders. The newer copy decides which are the best and the front."""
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
    """Moves a run that ``--fresh`` has set aside, unless ``run_dir`` has that run already.

    Each side numbers such runs by itself, so the same name may stand for different runs.
    """
    places = (run_dir / f"earlier-{count}" for count in itertools.count(1))
    for place in itertools.chain([run_dir / earlier.name], places):
        if not place.exists():
            earlier.rename(place)
            return
        if covers(place, earlier):
            return


def _add(source: Path, target: Path) -> None:
    """Moves a file or folder that paropt did not make, without replacing anything."""
    if not os.path.lexists(target):
        source.rename(target)
    elif source.is_dir() and target.is_dir() and not is_kept(target):
        for path in list(source.iterdir()):
            _add(path, target / path.name)


def _records(run_dir: Path) -> set[int]:
    """Returns a digest of each evaluation in the journal, also of those in damaged lines."""
    digests: set[int] = set()
    with contextlib.suppress(FileNotFoundError), (run_dir / FILE_NAME).open("rb") as file:
        for line in file:
            whole = unseal(line.rstrip())
            for record in salvage(line) if whole is None else [whole]:
                if record.get("type") in ("evaluation", "gradient"):
                    digests.add(xxhash.xxh3_64_intdigest(seal(record)))
    return digests
