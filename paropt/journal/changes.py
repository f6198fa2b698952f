"""Compares an objective's digests with a stored run's: what has changed, and what may have."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from paropt.journal.fingerprint import names
from paropt.journal.reader import Stored
from paropt.journal.records import Header

_ABSENT = "-"
_ONLY_DOUBTED = (names.OWN_STATE, names.ENVIRONMENT, names.COMMAND_LINE)
_INPUTS = (  # a file of another kind may as well be a log or a switch
    *(".csv", ".tsv", ".dat", ".xls", ".xlsx", ".mat", ".npy", ".npz", ".h5", ".hdf5", ".nc"),
    *(".parquet", ".pkl", ".pickle", ".joblib", ".pt", ".onnx", ".so", ".dll", ".dylib"),
)


@dataclass
class Changes:
    """Parts, by their names for users."""

    sure: list[str] = field(default_factory=list)
    doubted: list[str] = field(default_factory=list)
    """They differ, but the objective's values need not."""

    unchecked: list[str] = field(default_factory=list)


def made_by_running(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    """For the journal's ``end``: two digests and a name, for each part that the run has changed."""
    old, new = _by_key(before), _by_key(after)
    pairs = ((old.get(key, _ABSENT), new.get(key, _ABSENT), key) for key in {**old, **new})
    return [" ".join(pair) for pair in pairs if pair[0] != pair[1] and pair[2] != names.SOURCES]


def later_files(stored: Stored, header: Header) -> list[str]:
    """Those that a run did without, and so does not read: its exported results, say."""
    old, new = (
        {name for name in each.objective if name.startswith(names.DATA_FILE)}
        for each in (stored.header, header)
    )
    return sorted(new - old) if old <= new and stored.header.version > 1 else []


def changes(stored: Stored, header: Header, as_then: Callable[[], dict[str, str]]) -> Changes:
    """``as_then`` takes the digests as the stored format did, if that is an earlier one."""
    if stored.header_is_lost:
        return Changes(["or it may have, for the journal's header is damaged"])
    new = as_then() if stored.header.version < 3 else header.objective
    found = _Comparison(stored, new).changes
    found.unchecked += [
        name for name, d in {**header.objective, **new}.items() if d == names.UNCHECKED
    ]
    if stored.header.python != header.python:
        compiled = [name for name in found.sure if name.startswith((names.CODE, names.MODULE))]
        found.sure = [name for name in found.sure if name not in compiled]
    return found


class _Comparison:
    def __init__(self, stored: Stored, new: Mapping[str, str]) -> None:
        self._old, self._new = _by_key(stored.header.objective), _by_key(new)
        self._has_ended = stored.end is not None
        self._steps: dict[str, list[set[str]]] = {}  # by which runs have changed a part
        for before, after, key in (
            entry.split(" ", 2) for entry in stored.state if _is_step(entry)
        ):
            self._steps.setdefault(key, []).append({before, after})
        self.changes = Changes()
        spelled = {_key(name): name for name in (*stored.header.objective, *new)}
        for key in filter(self._differs, self._new):
            may_come = key.startswith(names.OWN_STATE) or stored.header.version == 1
            if (key in self._old or may_come) and (verdict := self._verdict(key)) is not None:
                verdict.append(spelled[key])
        self._compare_lost_files()
        if self.changes.sure:  # say too what has come and gone with it
            odd = (key for key in spelled if (key in self._old) != (key in self._new))
            self.changes.sure += [spelled[key] for key in odd if key.startswith(names.CODE)]

    def _differs(self, key: str) -> bool:
        known = {self._old.get(key, _ABSENT)}
        if key.startswith(names.OWN_STATE):  # it may have been reset
            known = known.union(*self._steps.get(key, ()))
        for _ in self._steps.get(key, ()):
            known = known.union(*(step for step in self._steps[key] if step & known))
        return self._new.get(key, _ABSENT) not in known

    def _verdict(self, key: str) -> list[str] | None:
        """The list in which a part that differs belongs, if any."""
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
            return self._of_file(key)
        if key.startswith(names.ORDER):
            return self._of_order(key.removeprefix(names.ORDER))
        if key.startswith(names.MODULE):
            if old.startswith(names.LOADED) and new.startswith(names.LOADED):
                return None
            if old.removeprefix(names.LOADED) == new.removeprefix(names.LOADED):
                return found.unchecked  # what the program has set in it, on one side only
        halves = [[digest.split(names.PASSING) for digest in pair] for pair in pairs]
        if any(one[0] == other[0] for one, other in halves):
            return None
        is_passing = any(one[1:] == other[1:] != [] for one, other in halves)
        return found.doubted if is_passing else found.sure

    def _of_order(self, subject: str) -> list[str] | None:
        if any(name.endswith(subject) for name in self.changes.sure):
            return None
        is_unedited = names.SOURCES in self._new and not self._differs(names.SOURCES)
        return self.changes.doubted if is_unedited else self.changes.sure

    def _of_file(self, key: str) -> list[str] | None:
        """One that a run has changed is its output. A run that was killed could not say so."""
        if key in self._steps:
            return None
        is_input = self._has_ended and key.lower().endswith(_INPUTS)
        return self.changes.sure if is_input else self.changes.doubted

    def _compare_lost_files(self) -> None:
        """Absolute paths are not compared, so this is how a path to another file shows."""
        new = {key: d for key, d in self._new.items() if key.startswith(names.DATA_FILE)}
        has_another = any(key not in self._old and key not in self._steps for key in new)
        for key, digest in self._old.items():
            is_lost = key.startswith(names.DATA_FILE) and key not in new
            if (
                is_lost
                and digest not in new.values()
                and (verdict := self._of_file(key)) is not None
            ):
                (verdict if has_another else self.changes.doubted).append(key)


def _is_step(entry: str) -> bool:
    """Format 1 has bare names there."""
    return entry.count(" ") >= 2 and not entry.startswith("the ")


def _key(name: str) -> str:
    """A variable is the same part whatever kind of value it has."""
    return names.VALUE + name.removeprefix(names.GLOBAL) if name.startswith(names.GLOBAL) else name


def _by_key(digests: Mapping[str, str]) -> dict[str, str]:
    return {_key(name): digest for name, digest in digests.items()}
