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
from paropt.space import Choice, Kind, Space
from paropt.text.formatting import listed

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
