"""Decides whether the run in ``run_dir`` is the one that the user is asking for again."""

from __future__ import annotations

import sys
from pathlib import Path

from paropt.api.launch import job_for
from paropt.api.request import Request
from paropt.backends.base import Job
from paropt.errors import InputError, warn
from paropt.goal import Goal
from paropt.journal.changes import Changes, changes, later_files, made_by_running
from paropt.journal.fingerprint.names import CODE
from paropt.journal.reader import Stored, read
from paropt.journal.records import FILE_NAME, Header
from paropt.journal.resume import differences
from paropt.journal.run_folder import set_aside
from paropt.result import Setting, Status
from paropt.scheduler.probation import patience
from paropt.text.formatting import listed

FRESH = "start again with --fresh (fresh=True), which keeps the old run"


def read_stored(run_dir: Path, request: Request) -> Stored | None:
    """Its points are judged by the request's goal, unless its variables or cases are others."""
    if request.fresh:
        set_aside(run_dir)

    def goal_for(header: Header) -> Goal:
        old = header.setting
        is_alike = old.space.variables == request.space.variables
        is_alike = is_alike and old.goal.cases.names == request.goal.cases.names
        return request.goal if is_alike or old.solver == "unknown" else old.goal

    return read(run_dir / FILE_NAME, goal_for)


def header_for(setting: Setting, job: Job) -> Header:
    return Header(setting, _fingerprint(job), "{}.{}".format(*sys.version_info))


def changed_by_running(header: Header, job: Job) -> list[str]:
    """The parts of the objective that it has changed itself, for the journal's ``end``."""
    return made_by_running(header.objective, _fingerprint(job))


def resumable(run_dir: Path, stored: Stored, header: Header, request: Request) -> bool:
    """True, or an error that names the difference; or False, and the stored run is set aside.

    That is for a run with no successful point: the user is trying again after mending the cause.
    """
    other = list(differences(stored, header.setting))
    found = Changes()
    if not request.accept_changes:
        found = changes(stored, header, lambda: _of_format_1(job_for(request, header.setting.seed)))
    changed = found.sure
    gave_up = stored.end is not None and stored.end.status == Status.FAILED
    gave_up = gave_up and not _may_search_on(stored, request)
    is_usable = stored.ledger.best is not None
    if not stored.has_success and (
        other or changed or found.doubted or (gave_up and not is_usable)
    ):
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
    if not request.accept_changes:
        _warn_of_doubts(found, stored.header, header)
        for name in later_files(stored, header):
            del header.objective[name]  # the journal's end then has it among the run's outputs
    return True


def _may_search_on(stored: Stored, request: Request) -> bool:
    """Whether a larger budget allows more failures than the run has had."""
    ledger, budget = stored.ledger, request.max_evals or 0
    if ledger.best is not None or budget <= stored.max_evals:
        return False
    return 0 < ledger.failures < patience(ledger, stored.header.setting, budget)


def _warn_of_doubts(found: Changes, old: Header, new: Header) -> None:
    if old.python != new.python and any(name.startswith(CODE) for name in new.objective):
        warn(
            f"The run began on Python {old.python}, so on {new.python} a change in the objective's "
            "code would go unnoticed."
        )
    if found.doubted:
        warn(
            f"Something differs from when the run began: {listed(found.doubted)}. The run resumes; "
            f"if that changes the objective's values, {FRESH}."
        )
    if found.unchecked:
        warn(
            f"The run resumes, but {listed(found.unchecked)} cannot be checked for changes. If the "
            f"objective's values have changed, {FRESH}."
        )


def _fingerprint(job: Job) -> dict[str, str]:
    from paropt.journal.fingerprint.parts import fingerprint  # only a run with a folder pays for it

    return fingerprint(job)


def _of_format_1(job: Job) -> dict[str, str]:
    from paropt.journal.fingerprint.format_1 import fingerprint

    return fingerprint(job)
