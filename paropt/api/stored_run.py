"""Decides whether the run in ``run_dir`` is the one that the user is asking for again."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from paropt.api.request import Request, job_for
from paropt.backends.base import Job
from paropt.errors import InputError, warn
from paropt.goal import Goal
from paropt.journal.changes import Changes, changes, later_files, made_by_running
from paropt.journal.fingerprint.names import CODE
from paropt.journal.reader import Source, Stored, read
from paropt.journal.records import Header, Leg
from paropt.journal.run_folder import set_aside
from paropt.result import Setting, Status
from paropt.scheduler.legs import next_leg
from paropt.scheduler.probation import patience
from paropt.simulation.template import MOST_CHARACTERS
from paropt.space import Choice, Kind, Space
from paropt.text.formatting import listed

FRESH = "start again with --fresh (fresh=True), which keeps the old run"


def read_stored(source: Source, request: Request) -> Stored | None:
    """The request's bounds and goal judge its points, unless its variables or cases are others."""

    def setting_for(header: Header) -> Setting:
        old = header.setting
        if old.solver == "unknown" and len(old.space.names) == len(request.space.names):
            return replace(old, space=request.space, goal=request.goal)
        is_alike = have_same_variables(old.space, request.space)
        is_alike = is_alike and old.goal.cases.names == request.goal.cases.names
        return replace(old, space=request.space, goal=request.goal) if is_alike else old

    return read(source, setting_for)


def leg_after_changes(stored: Stored, new: Setting, max_evals: int | None) -> Leg | None:
    """A new leg, with a warning, if the goal, the bounds or the start have changed."""
    old, ledger, space = stored.header.setting, stored.ledger, new.space
    if stored.header_is_lost or stored.last_ticket < 0:
        return None
    changed, has_new_start = changes_to_rank_by(old, new), old.space.start != space.start
    if not (changed or has_new_start):
        return None
    sizes = {} if goal_changes(old.goal, new.goal) else stored.leg.sizes
    if sizes != stored.leg.sizes:
        ledger.use_sizes(sizes)
    leg = next_leg(ledger, stored.last_ticket, () if changed else stored.minima, sizes)
    outside = ledger.outside or {}
    if outside and outside[row := min(outside, key=outside.__getitem__)] < ledger.best_value:
        leg = replace(leg, start=space.nearest(ledger.points.take(np.array([row]))[0]))
    if any(_start(old, name) != _start(new, name) for name in space.start):
        leg = replace(leg, start=space.to_user(space.problem(1, False).x0[None])[0])
    what = "goal" if old.space.variables == space.variables and not has_new_start else "study"
    changed += ["the start (x0)"] * has_new_start
    text = f"The {what} has changed: {listed(changed)}. "
    text += f"The {len(ledger):,} stored points are ranked again, and the solver goes on from them."
    if outside:
        text += f" Those outside the bounds ({len(outside):,}) are kept, but cannot be the best."
    if count := stored.without_choice:
        text += (
            f" The evaluations of a removed choice ({count:,}) stay in the journal, but do not "
            "count towards max_evals."
        )
    if max_evals is not None and max_evals < (len(ledger) + 1) * new.goal.cases.per_point:
        text += f" They use up the budget of {max_evals:,}, so give a larger max_evals to go on."
    warn(text)
    return leg


def _start(setting: Setting, name: str) -> object:
    """A choice's start is compared by its name, since the list of choices may have changed."""
    x = setting.space.start.get(name)
    return None if x is None else setting.space.variables[name].label(x)


def header_for(setting: Setting, job: Job | None) -> Header:
    return Header(setting, _fingerprint(job) if job else {}, "{}.{}".format(*sys.version_info))


def changed_by_running(header: Header, job: Job) -> list[str]:
    """The parts of the objective that it has changed itself, for the journal's ``end``."""
    return made_by_running(header.objective, _fingerprint(job))


def resumable(run_dir: Path, stored: Stored, header: Header, request: Request) -> bool:
    """True, or an error that names the difference; or False, and the stored run is set aside.

    That is for a run with no successful point and no pending trial: the user is trying again after
    mending the cause.
    """
    other = list(differences(stored, header.setting))
    found = Changes()
    if not request.accept_changes:
        found = changes(
            stored, header, lambda: _as_then(job_for(request, header.setting.seed), stored)
        )
    changed = found.sure
    gave_up = stored.end is not None and stored.end.status == Status.FAILED
    gave_up = gave_up and not _may_search_on(stored, request)
    is_usable = stored.ledger.best is not None
    old, new = stored.header.setting.space, header.setting.space
    has_moved = (old.variables, old.start) != (new.variables, new.start) and not is_usable
    is_retry = other or changed or found.doubted or has_moved or (gave_up and not is_usable)
    if is_retry and not (stored.has_success or stored.asked):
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
    from paropt.journal.fingerprint.parts import Parts  # only a run with a folder pays for it

    return Parts(job).digests


def _as_then(job: Job, stored: Stored) -> dict[str, str]:
    from paropt.journal.fingerprint.earlier import fingerprint

    return fingerprint(job, stored)


_NOT_COMPARED = dict.fromkeys(("source", "by_case", "lines", "headers"))
"""The parts of a fit that change no residual."""


def differences(stored: Stored, new: Setting) -> Iterator[str]:
    """What makes it another study."""
    old = stored.header.setting
    if stored.header_is_lost:
        if len(old.space.names) != len(new.space.names) or new.goal.sign < 0:
            yield "its header is damaged, and its points do not fit this one"
        return
    if old.space.names != new.space.names:
        was, now = listed(old.space.names), listed(new.space.names)
        yield f"the variables were {was} and are now {now}"
        return
    if old.goal.cases.names != new.goal.cases.names:
        was, now = (listed(each.goal.cases.names, 10) or "none" for each in (old, new))
        yield f"the cases were {was} and are now {now}"
    solvers = [old.solver, new.solver]
    # A warm start's digest follows the ranking of its points, which is no part of a later leg.
    is_changed = old.space.start != new.space.start or changes_to_rank_by(old, new)
    if stored.leg.ticket or stored.header.version == 1 or is_changed:
        solvers = [re.sub(r"(?<=\(warm start) \w+(?=\)$)", "", name) for name in solvers]
    pairs: list[tuple[str, Any, Any]] = [("the seed", old.seed, new.seed)]
    pairs.append(("the solver", solvers[0], solvers[1]))
    for name, kind in new.space.variables.items():
        before = old.space.variables[name]
        if not _is_same_kind(before, kind):
            pairs.append((f"variable {name!r}", before, kind))
        elif _has_other_values(before, kind):
            yield f"the values of the choices of variable {name!r} have changed"
    yield from (f"{what} was {was} and is now {now}" for what, was, now in pairs if was != now)


def have_same_variables(old: Space, new: Space) -> bool:
    """Whether they differ at most in their bounds, their lists of choices and their starts."""
    pairs = old.variables.values(), new.variables.values()
    return old.names == new.names and all(map(_is_same_kind, *pairs))


def _is_same_kind(old: Kind, new: Kind) -> bool:
    return type(old) is type(new) and old.ordered == new.ordered


def _has_other_values(old: Kind, new: Kind) -> bool:
    """Whether a name that both choices have now stands for another value."""
    if not isinstance(new, Choice):
        return False
    records = old.record(), new.record()
    was, now = (
        dict(zip(r["choices"], r.get("values", r["choices"]), strict=True)) for r in records
    )
    return any(was[name] != now[name] for name in was.keys() & now.keys())


def changes_to_rank_by(old: Setting, new: Setting) -> list[str]:
    """The changes of the goal and of the bounds, after which another stored point may be best."""
    return [
        f"the {'choices' if isinstance(kind, Choice) else 'bounds'} of {name}"
        for name, kind in new.space.variables.items()
        if kind != old.space.variables[name]
    ] + goal_changes(old.goal, new.goal)


def overlong_inputs(stored: Stored) -> int:
    """How many points of a format-1 run went into a template with an exponent past the
    characters that some programs read, as plain placeholders then could."""
    if stored.header.version > 1:
        return 0
    slabs = stored.ledger.points.slabs(np.arange(len(stored.ledger)))
    points = (map(repr, x) for slab in slabs for x in slab.tolist())
    return sum(any("e" in text and len(text) > MOST_CHARACTERS for text in x) for x in points)


def goal_changes(old: Goal, new: Goal) -> list[str]:
    """What makes the stored points rank differently."""
    was, now = ({**_aim(goal), **_parts(goal)} for goal in (old, new))
    return [name for name in now | was if was.get(name) != now.get(name)]


def _aim(goal: Goal) -> dict[str, Any]:
    return {"the output": goal.names, "its direction": goal.signs, "the fit": goal.least_squares}


def _parts(goal: Goal) -> dict[str, Any]:
    parts: dict[str, Any] = {f"the limit on {name}": limit for name, limit in goal.limits.items()}
    parts["the loss"] = goal.loss
    parts["noisy"] = goal.noisy
    # A formula that is only shown ranks nothing.
    formulas = goal.formulas.only(goal.needs)
    for name, text in formulas.written.items():
        parts[f"the formula {name}"] = "".join(text.split())
    for name in sorted(formulas.names & goal.cases.columns.keys()):
        parts[name] = goal.cases.columns[name].tobytes()
    for fit in goal.fits:
        parts[f"the data or weights of {fit.output}"] = fit.record() | _NOT_COMPARED
    return parts
