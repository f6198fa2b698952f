"""Decides whether a stored run is the one that the user is asking for again."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError, warn
from paropt.journal.fingerprint import CODE
from paropt.journal.folder import set_aside
from paropt.journal.reader import Stored
from paropt.journal.records import Study
from paropt.result import Status

_FRESH = "start again with --fresh (fresh=True), which keeps the old run"


def resumable(run_dir: Path, stored: Stored, study: Study, accept_changes: bool) -> bool:
    """True, or an error that names the difference; or False, and the stored run is set aside.

    That is for a run with no successful point: the user is trying again after mending the cause.
    """
    differences = list(_differences(stored, study))
    changes = [] if accept_changes else list(_changes(stored, study))
    gave_up = stored.end is not None and stored.end.status == Status.FAILED
    if stored.ledger.best is None and (differences or changes or gave_up):
        set_aside(run_dir)
        return False
    if differences:
        raise InputError(
            f"The run in {run_dir} is of another study: {_listed(differences)}. "
            f"Undo the change, name another run folder, or {_FRESH}."
        )
    if changes:
        raise InputError(
            f"The objective has changed since the run in {run_dir} began: {_listed(changes)}. "
            "If its stored values still hold, go on with --accept-changes (accept_changes=True); "
            f"or {_FRESH}."
        )
    return True


def _differences(stored: Stored, study: Study) -> Iterator[str]:
    old, new = stored.study.setting, study.setting
    if stored.study_is_lost:
        if len(old.space.names) != len(new.space.names) or new.maximize:
            yield "its header is damaged, and its points do not fit this one"
        return
    if old.space.names != new.space.names:
        was, now = _listed(old.space.names), _listed(new.space.names)
        yield f"the variables were {was} and are now {now}"
        return
    pairs = [
        ("the solver", old.solver, new.solver),
        ("the seed", old.seed, new.seed),
        ("maximize", old.maximize, new.maximize),
        ("the output", stored.study.output, study.output),
    ]
    for name in new.space.names:
        starts = (old.space.start.get(name), new.space.start.get(name))
        pairs += [
            (
                f"variable {name!r} (its bounds)",
                old.space.variables[name],
                new.space.variables[name],
            ),
            (f"the start (x0) of variable {name!r}", *starts),
        ]
    yield from (f"{what} was {was} and is now {now}" for what, was, now in pairs if was != now)


def _changes(stored: Stored, study: Study) -> Iterator[str]:
    old, new = stored.study.objective, study.objective
    if stored.study_is_lost:
        yield "or it may have, for the journal's header is damaged"
        return
    # Data that comes or goes does so with a change of code, or is an objective's own notes.
    names = [name for name in {**old, **new} if name.startswith(CODE) or name in old.keys() & new]
    if stored.study.python != study.python and any(name.startswith(CODE) for name in names):
        warn(
            f"The run began on Python {stored.study.python}, so on {study.python} a change in the "
            "objective's code would go unnoticed."
        )
        names = [name for name in names if not name.startswith(CODE)]
    changed = [name for name in names if old.get(name) != new.get(name)]
    yield from (name for name in changed if name not in stored.state)


def _listed(items: tuple[str, ...] | list[str]) -> str:
    return ", ".join(items[:8]) + (f" and {len(items) - 8} more" if len(items) > 8 else "")
