"""Decides whether a stored run is the one that the user is asking for again."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from paropt.errors import InputError, warn
from paropt.journal.fingerprint import CODE, SETTING, SOURCES, VALUE
from paropt.journal.reader import Stored
from paropt.journal.records import Header
from paropt.journal.run_folder import set_aside
from paropt.result import Status
from paropt.text.formatting import listed

_FRESH = "start again with --fresh (fresh=True), which keeps the old run"


def resumable(run_dir: Path, stored: Stored, study: Header, accept_changes: bool) -> bool:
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
            f"The run in {run_dir} is of another study: {listed(differences)}. "
            f"Undo the change, name another run folder, or {_FRESH}."
        )
    if changes:
        raise InputError(
            f"The objective has changed since the run in {run_dir} began: {listed(changes)}. "
            "If its stored values still hold, go on with --accept-changes (accept_changes=True); "
            f"or {_FRESH}."
        )
    return True


def _differences(stored: Stored, study: Header) -> Iterator[str]:
    old, new = stored.study.setting, study.setting
    if stored.study_is_lost:
        if len(old.space.names) != len(new.space.names) or new.maximize:
            yield "its header is damaged, and its points do not fit this one"
        return
    if old.space.names != new.space.names:
        was, now = listed(old.space.names), listed(new.space.names)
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


def _changes(stored: Stored, study: Header) -> Iterator[str]:
    old, new = stored.study.objective, study.objective
    if stored.study_is_lost:
        yield "or it may have, for the journal's header is damaged"
        return
    changed = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    # Data that comes or goes does so with a change of code, or is an objective's own notes.
    passing = {name for name in old.keys() ^ new.keys() if name.startswith((VALUE, SETTING))}
    excused = {SOURCES, *passing, *stored.state}
    if stored.study.python != study.python and any(name.startswith(CODE) for name in new):
        warn(
            f"The run began on Python {stored.study.python}, so on {study.python} a change in the "
            "objective's code would go unnoticed."
        )
        excused.update(name for name in changed if name.startswith(CODE))
    settings = [name for name in changed if name.startswith(SETTING) and name not in excused]
    if settings and SOURCES in new and SOURCES not in changed:
        warn(
            f"The objective's source is unchanged, but not {listed(settings)}. The run resumes; "
            f"if that changes the objective's values, {_FRESH}."
        )
        excused.update(settings)
    yield from (name for name in changed if name not in excused)
