"""How a stored run differs from the one that the user asks for, apart from the objective."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from paropt.goal import Goal
from paropt.journal.reader import Stored
from paropt.result import Setting
from paropt.simulation.template import MOST_CHARACTERS
from paropt.text.formatting import listed

_NOT_COMPARED = {"source": None, "by_case": None}  # parts of a fit that change no residual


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
    if stored.leg.ticket or stored.header.version == 1 or goal_changes(old.goal, new.goal):
        solvers = [re.sub(r"(?<=\(warm start) \w+(?=\)$)", "", name) for name in solvers]
    pairs: list[tuple[str, Any, Any]] = [("the seed", old.seed, new.seed)]
    pairs.append(("the solver", solvers[0], solvers[1]))
    for name in new.space.names:
        kinds = (old.space.variables[name], new.space.variables[name])
        starts = (old.space.start.get(name), new.space.start.get(name))
        if kinds[0] != kinds[1] and repr(kinds[0]) == repr(kinds[1]):
            yield f"the values of the choices of variable {name!r} have changed"
        else:
            pairs.append((f"variable {name!r} (its bounds)", *kinds))
        pairs.append((f"the start (x0) of variable {name!r}", *starts))
    yield from (f"{what} was {was} and is now {now}" for what, was, now in pairs if was != now)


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
    # A formula that is only shown ranks nothing.
    formulas = goal.formulas.only(goal.needs)
    for name, text in formulas.written.items():
        parts[f"the formula {name}"] = "".join(text.split())
    for name in sorted(formulas.names & goal.cases.columns.keys()):
        parts[name] = goal.cases.columns[name].tobytes()
    for fit in goal.fits:
        parts[f"the data or weights of {fit.output}"] = fit.record() | _NOT_COMPARED
    return parts
