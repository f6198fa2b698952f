"""Decides whether the run in a run folder is the one that the user is asking for again.

There are three answers. Other variables, cases, seed, solver or objective make it another study,
which is refused. Another goal, other bounds or another start begin a new leg that keeps all points.
Otherwise the run simply resumes. ``journal.changes`` compares the objective, and this module
compares all the rest.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from paropt.api.request import Request
from paropt.backends.base import Job
from paropt.errors import InputError, warn
from paropt.goal import Goal
from paropt.journal.changes import Changes, changes, later_files
from paropt.journal.fingerprint.names import CODE
from paropt.journal.reader import Source, Stored, read
from paropt.journal.records import Header, Leg
from paropt.journal.run_folder import set_aside
from paropt.result import Setting, Status
from paropt.scheduler.legs import next_leg
from paropt.scheduler.probation import patience
from paropt.simulation.template import MOST_CHARACTERS
from paropt.space import Choice, Kind
from paropt.text.formatting import listed

_FRESH = "start again with --fresh (fresh=True), which keeps the old run"
_NOT_COMPARED = dict.fromkeys(("source", "by_case", "lines", "headers"))
"""These fields of a fit's record change no residual."""


def read_stored(source: Source, request: Request) -> Stored | None:
    """Reads a journal, and judges its points by the request's bounds and goal.

    If the stored run has other variables or cases, its own bounds and goal judge the points
    instead.
    """

    def setting_for(header: Header) -> Setting:
        old, space = header.setting, request.space
        if old.solver == "unknown":  # The header is damaged, so only the points' length is known.
            is_alike = len(old.space.names) == len(space.names)
        else:
            kinds = map(_is_same_kind, old.space.variables.values(), space.variables.values())
            is_alike = old.space.names == space.names and all(kinds)
            is_alike = is_alike and old.goal.cases.names == request.goal.cases.names
        return replace(old, space=space, goal=request.goal) if is_alike else old

    return read(source, setting_for)


def leg_after_changes(stored: Stored, new: Setting, max_evals: int | None) -> Leg | None:
    """Returns a new leg, and warns, if the goal, the bounds or the start have changed."""
    old, ledger, space = stored.header.setting, stored.ledger, new.space
    if stored.header_is_lost or stored.last_ticket < 0:
        return None
    changed, has_new_start = _ranking_changes(old, new), old.space.start != space.start
    if not (changed or has_new_start):
        return None
    sizes = {} if _goal_changes(old.goal, new.goal) else stored.leg.sizes
    if sizes != stored.leg.sizes:
        ledger.use_sizes(sizes)
    leg = next_leg(ledger, stored.last_ticket, () if changed else stored.minima, sizes)
    outside = ledger.outside or {}
    if outside and outside[row := min(outside, key=outside.__getitem__)] < ledger.best_value:
        leg = replace(leg, start=space.nearest(ledger.point(row)))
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
    """Returns a variable's start. A choice gives its name, since its index may have changed."""
    x = setting.space.start.get(name)
    return None if x is None else setting.space.variables[name].label(x)


def resumable(stored: Stored, header: Header, request: Request, job: Job) -> bool:
    """Returns ``True`` if the stored run can be resumed, or raises an error that says why not.

    A differing run with no successful point and no pending trial is no error, since the user is
    trying again after mending the cause. That run is set aside, and the result is ``False``.
    """
    run_dir, ledger = cast(Path, request.run_dir), stored.ledger
    other = list(_differences(stored, header.setting))
    found = Changes() if request.accept_changes else changes(stored, header, job)
    is_usable, budget = ledger.best is not None, request.max_evals or 0
    # A run that gave up goes on only if a larger budget allows more failures than it has had.
    may_go_on = (
        not is_usable
        and budget > stored.max_evals
        and (0 < ledger.failures < patience(ledger, stored.header.setting, budget))
    )
    gave_up = stored.end is not None and stored.end.status == Status.FAILED and not may_go_on
    old, new = stored.header.setting.space, header.setting.space
    has_moved = (old.variables, old.start) != (new.variables, new.start) and not is_usable
    is_retry = other or found.sure or found.doubted or has_moved or (gave_up and not is_usable)
    if is_retry and not (stored.has_success or stored.asked):
        set_aside(run_dir)
        return False
    if other:
        raise InputError(
            f"The run in {run_dir} is of another study: {listed(other)}. "
            f"Undo the change, name another run folder, or {_FRESH}."
        )
    if found.sure:
        raise InputError(
            f"The objective has changed since the run in {run_dir} began: {listed(found.sure)}. "
            "If its stored values still hold, go on with --accept-changes (accept_changes=True); "
            f"or {_FRESH}."
        )
    if stored.has_success and not is_usable and ledger.unusable:
        raise InputError(
            f"The points of the run in {run_dir} cannot be ranked by the goal as it is now. "
            f"{ledger.first_error(ledger.unusable)} Or {_FRESH}."
        )
    if not request.accept_changes:
        _warn_of_doubts(found, stored.header, header)
        for name in later_files(stored, header):
            del header.objective[name]  # The journal's end then lists it as an output.
    return True


def _warn_of_doubts(found: Changes, old: Header, new: Header) -> None:
    if old.python != new.python and any(name.startswith(CODE) for name in new.objective):
        warn(
            f"The run began on Python {old.python}, so on {new.python} a change in the objective's "
            "code would go unnoticed."
        )
    if found.doubted:
        warn(
            f"Something differs from when the run began: {listed(found.doubted)}. The run resumes; "
            f"if that changes the objective's values, {_FRESH}."
        )
    if found.unchecked:
        warn(
            f"The run resumes, but {listed(found.unchecked)} cannot be checked for changes. If the "
            f"objective's values have changed, {_FRESH}."
        )


def _differences(stored: Stored, new: Setting) -> Iterator[str]:
    """Yields a phrase for each difference that makes the stored run another study."""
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
    is_changed = old.space.start != new.space.start or _ranking_changes(old, new)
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


def _is_same_kind(old: Kind, new: Kind) -> bool:
    return type(old) is type(new) and old.ordered == new.ordered


def _has_other_values(old: Kind, new: Kind) -> bool:
    """Whether a name that both lists of choices hold now stands for another value."""
    if not isinstance(new, Choice):
        return False
    records = old.record(), new.record()
    was, now = (
        dict(zip(r["choices"], r.get("values", r["choices"]), strict=True)) for r in records
    )
    return any(was[name] != now[name] for name in was.keys() & now.keys())


def _ranking_changes(old: Setting, new: Setting) -> list[str]:
    """Names the changes of the goal and the bounds that may make another point the best."""
    return [
        f"the {'choices' if isinstance(kind, Choice) else 'bounds'} of {name}"
        for name, kind in new.space.variables.items()
        if kind != old.space.variables[name]
    ] + _goal_changes(old.goal, new.goal)


def warn_of_overlong_inputs(stored: Stored) -> None:
    """Warns if a run of format 1 wrote numbers into templates that some programs cut short."""
    if stored.header.version > 1:
        return
    slabs = stored.ledger.points.slabs(np.arange(len(stored.ledger)))
    points = (map(repr, x) for slab in slabs for x in slab.tolist())
    count = sum(any("e" in text and len(text) > MOST_CHARACTERS for text in x) for x in points)
    if count:
        warn(
            f"Format 1 wrote numbers of over 20 characters for {count:,} of the stored "
            "points. A program that reads no more, such as CalculiX, lost their exponents: if "
            "yours may have, start again with --fresh (fresh=True)."
        )


def _goal_changes(old: Goal, new: Goal) -> list[str]:
    """Names the changes of the goal that make the stored points rank differently."""
    was, now = _ranking_parts(old), _ranking_parts(new)
    return [name for name in now | was if was.get(name) != now.get(name)]


def _ranking_parts(goal: Goal) -> dict[str, Any]:
    """Returns each part of the goal that affects the ranking, under its name in messages."""
    parts: dict[str, Any] = {
        "the output": goal.names,
        "its direction": goal.signs,
        "the fit": goal.least_squares,
        **{f"the limit on {name}": limit for name, limit in goal.limits.items()},
        "the loss": goal.loss,
        "noisy": goal.noisy,
    }
    # A formula that is only shown ranks nothing.
    formulas = goal.formulas.only(goal.needs)
    for name, text in formulas.written.items():
        parts[f"the formula {name}"] = "".join(text.split())
    for name in sorted(formulas.names & goal.cases.columns.keys()):
        parts[name] = goal.cases.columns[name].tobytes()
    for fit in goal.fits:
        parts[f"the data or weights of {fit.output}"] = fit.record() | _NOT_COMPARED
    return parts
