"""Decides whether the run in ``run_dir`` is the one that the user is asking for again."""

from __future__ import annotations

import sys
from pathlib import Path

from paropt.api.request import Request
from paropt.backends.base import Job
from paropt.errors import InputError
from paropt.journal.changes import FRESH, changes
from paropt.journal.fingerprint import VALUE, fingerprint, own_state
from paropt.journal.reader import Stored, read
from paropt.journal.records import FILE_NAME, Header
from paropt.journal.resume import differences
from paropt.journal.run_folder import set_aside
from paropt.result import Setting, Status
from paropt.text.formatting import listed


def read_stored(run_dir: Path, request: Request) -> Stored | None:
    """Its points are judged by the request's goal, unless its variables are others."""
    if request.fresh:
        set_aside(run_dir)
    variables = request.space.variables
    return read(
        run_dir / FILE_NAME,
        lambda header: (
            request.goal
            if header.setting.space.variables == variables or header.setting.solver == "unknown"
            else header.setting.goal
        ),
    )


def header_for(setting: Setting, job: Job) -> Header:
    return Header(setting, _fingerprint(job), "{}.{}".format(*sys.version_info))


def changed_by_running(header: Header, job: Job) -> list[str]:
    """The parts of the objective that it has changed itself, for the journal's ``end``."""
    return own_state(header.objective, _fingerprint(job))


def resumable(run_dir: Path, stored: Stored, header: Header, request: Request) -> bool:
    """True, or an error that names the difference; or False, and the stored run is set aside.

    That is for a run with no successful point: the user is trying again after mending the cause.
    """
    other = list(differences(stored, header.setting))
    changed = [] if request.accept_changes else list(changes(stored, header))
    gave_up = stored.end is not None and stored.end.status == Status.FAILED
    is_usable = stored.ledger.best is not None
    if not stored.has_success and (other or changed or (gave_up and not is_usable)):
        set_aside(run_dir)
        return False
    if other:
        raise InputError(
            f"The run in {run_dir} is of another study: {listed(other)}. "
            f"Undo the change, name another run folder, or {FRESH}."
        )
    if changed:
        raise InputError(
            f"The objective has changed since the run in {run_dir} began: {listed(changed)}. "
            "If its stored values still hold, go on with --accept-changes (accept_changes=True); "
            f"or {FRESH}."
        )
    if stored.has_success and not is_usable and stored.ledger.unusable:
        raise InputError(
            f"The points of the run in {run_dir} cannot be ranked by the goal as it is now. "
            f"{stored.ledger.first_error(stored.ledger.unusable)} Or {FRESH}."
        )
    return True


def _fingerprint(job: Job) -> dict[str, str]:
    parts = {
        VALUE * name.startswith("args[") + name: part for name, part in job.measuring().items()
    }
    return fingerprint({**parts, "the number of args": len(job.args)})
