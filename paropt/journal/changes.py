"""Compares the objective of a stored run with today's: what has changed, and what may have.

``fingerprint`` splits an objective into named *parts*, such as the code of a function, a global
value or a data file, and takes a digest of each. The start of a part's name gives its kind, and the
kind decides what a differing digest means. ``fingerprint.names`` lists the kinds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from paropt.backends.base import Job
from paropt.journal.fingerprint import names
from paropt.journal.reader import Stored
from paropt.journal.records import Header

_ABSENT = "-"
"""This stands for the digest of a part that does not exist."""

_ONLY_DOUBTED = (names.OWN_STATE, names.ENVIRONMENT, names.COMMAND_LINE)
"""A difference in a part of these kinds gives a warning, and never stops a resume."""

_INPUT_SUFFIXES = (
    *(".csv", ".tsv", ".dat", ".xls", ".xlsx", ".mat", ".npy", ".npz", ".h5", ".hdf5", ".nc"),
    *(".parquet", ".pkl", ".pickle", ".joblib", ".pt", ".onnx", ".so", ".dll", ".dylib"),
)
"""A changed file with such a suffix is taken as changed input. Any other file might be a log."""


@dataclass
class Changes:
    """The parts of an objective that may differ from the stored run's, by their names for users."""

    sure: list[str] = field(default_factory=list)
    """These parts have changed, so the stored values may be wrong."""

    doubted: list[str] = field(default_factory=list)
    """These parts differ, but the objective's values need not."""

    unchecked: list[str] = field(default_factory=list)
    """These parts cannot be compared."""


def digests(job: Job) -> dict[str, str]:
    """Returns a digest of each part of the job's objective, by the part's name."""
    from paropt.journal.fingerprint.parts import Parts  # Only a run with a folder loads this.

    return Parts(job).digests


def made_by_running(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    """Lists the parts that the objective has changed itself as it ran, for the journal's ``end``.

    Each entry holds the digest before, the digest after and the name, with spaces between them. A
    resume does not count such a change against the user.
    """
    old, new = _by_key(before), _by_key(after)
    pairs = ((old.get(key, _ABSENT), new.get(key, _ABSENT), key) for key in {**old, **new})
    return [" ".join(pair) for pair in pairs if pair[0] != pair[1] and pair[2] != names.SOURCES]


def later_files(stored: Stored, header: Header) -> list[str]:
    """Names the data files that have appeared since the run began, such as its exported results.

    The run did without these files, so they are not its input.
    """
    old, new = (
        {name for name in each.objective if name.startswith(names.DATA_FILE)}
        for each in (stored.header, header)
    )
    return sorted(new - old) if old <= new and stored.header.version > 1 else []


def changes(stored: Stored, header: Header, job: Job) -> Changes:
    """Compares the objective of ``job``, whose digests ``header`` holds, with the stored run's."""
    if stored.header_is_lost:
        return Changes(["or it may have, for the journal's header is damaged"])
    new = header.objective
    if stored.header.version < 3:  # The digests have to be taken as that format took them.
        from paropt.journal.fingerprint.earlier import fingerprint

        new = fingerprint(job, stored)
    found = _Comparison(stored, new).changes
    found.unchecked += [
        name for name, d in {**header.objective, **new}.items() if d == names.UNCHECKED
    ]
    if stored.header.python != header.python:
        compiled = [name for name in found.sure if name.startswith((names.CODE, names.MODULE))]
        found.sure = [name for name in found.sure if name not in compiled]
    return found


class _Comparison:
    """Sorts each part whose digest differs into one of the lists of ``changes``."""

    def __init__(self, stored: Stored, new: Mapping[str, str]) -> None:
        self._old, self._new = _by_key(stored.header.objective), _by_key(new)
        self._has_ended = stored.end is not None
        self._steps: dict[str, list[set[str]]] = {}  # These are the pairs of ``made_by_running``.
        for before, after, key in (
            entry.split(" ", 2) for entry in stored.state if _is_step(entry)
        ):
            self._steps.setdefault(key, []).append({before, after})
        self.changes = Changes()
        spelled = {_key(name): name for name in (*stored.header.objective, *new)}
        for key in filter(self._differs, self._new):
            may_be_new = key.startswith(names.OWN_STATE) or stored.header.version == 1
            if (key in self._old or may_be_new) and (listing := self._list_for(key)) is not None:
                listing.append(spelled[key])
        self._compare_lost_files()
        if self.changes.sure:  # The message then also names the code that was added or removed.
            one_sided = (key for key in spelled if (key in self._old) != (key in self._new))
            self.changes.sure += [spelled[key] for key in one_sided if key.startswith(names.CODE)]

    def _differs(self, key: str) -> bool:
        """Whether a part's digest is neither the stored one nor one that a run changed it to."""
        known = {self._old.get(key, _ABSENT)}
        if key.startswith(names.OWN_STATE):  # A new process may have reset it.
            known = known.union(*self._steps.get(key, ()))
        for _ in self._steps.get(key, ()):
            known = known.union(*(step for step in self._steps[key] if step & known))
        return self._new.get(key, _ABSENT) not in known

    def _list_for(self, key: str) -> list[str] | None:
        """Returns the list for a differing part, or ``None`` if the difference is harmless."""
        old, new, found = self._old.get(key, _ABSENT), self._new[key], self.changes
        if key == names.SOURCES or new == names.UNCHECKED:
            return None
        if key.startswith(_ONLY_DOUBTED):
            return found.doubted
        pairs = list(zip(old.split(names.EITHER), new.split(names.EITHER), strict=False))
        if key.startswith(names.PATH):
            is_renamed = len(set(pairs.pop())) > 1
            if any(one == other for one, other in pairs):
                return None
            return found.sure if is_renamed else found.doubted
        if key.startswith(names.DATA_FILE):
            return self._list_for_file(key)
        if key.startswith(names.ORDER):
            return self._list_for_order(key.removeprefix(names.ORDER))
        if key.startswith(names.MODULE):
            if old.startswith(names.LOADED) and new.startswith(names.LOADED):
                return None
            if old.removeprefix(names.LOADED) == new.removeprefix(names.LOADED):
                return found.unchecked  # Only one of the two runs had loaded the module.
        halves = [[digest.split(names.PASSING) for digest in pair] for pair in pairs]
        if any(one[0] == other[0] for one, other in halves):
            return None
        is_passing = any(one[1:] == other[1:] != [] for one, other in halves)
        return found.doubted if is_passing else found.sure

    def _list_for_order(self, subject: str) -> list[str] | None:
        """Judges a new order of a dict's keys, which is a sure change only with edited sources."""
        if any(name.endswith(subject) for name in self.changes.sure):
            return None
        is_unedited = names.SOURCES in self._new and not self._differs(names.SOURCES)
        return self.changes.doubted if is_unedited else self.changes.sure

    def _list_for_file(self, key: str) -> list[str] | None:
        """Judges a changed file. A file that a run has changed is that run's output.

        A killed run could not record which files it changed, so they are only doubted.
        """
        if key in self._steps:
            return None
        is_input = self._has_ended and key.lower().endswith(_INPUT_SUFFIXES)
        return self.changes.sure if is_input else self.changes.doubted

    def _compare_lost_files(self) -> None:
        """Finds the data files that the objective no longer reads.

        Absolute paths are not compared, so this is how a path that now names another file is
        noticed.
        """
        new = {key: d for key, d in self._new.items() if key.startswith(names.DATA_FILE)}
        has_another = any(key not in self._old and key not in self._steps for key in new)
        for key, digest in self._old.items():
            is_lost = key.startswith(names.DATA_FILE) and key not in new
            if (
                is_lost
                and digest not in new.values()
                and (listing := self._list_for_file(key)) is not None
            ):
                (listing if has_another else self.changes.doubted).append(key)


def _is_step(entry: str) -> bool:
    """Whether an entry has the form of ``made_by_running``. Format 1 stored bare names instead."""
    return entry.count(" ") >= 2 and not entry.startswith("the ")


def _key(name: str) -> str:
    """Returns the key by which a part is compared. A variable keeps it if its type changes."""
    return names.VALUE + name.removeprefix(names.GLOBAL) if name.startswith(names.GLOBAL) else name


def _by_key(digests: Mapping[str, str]) -> dict[str, str]:
    return {_key(name): digest for name, digest in digests.items()}
