"""Checks that the names in one table of a study stand for something in another.

What a Python function returns shows only at the first point, and the goal checks it there.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from paropt.errors import InputError, suggest
from paropt.goal import Cases, Formulas, Goal
from paropt.space import Space
from paropt.study.schema import Tables
from paropt.text.formatting import listed


def is_here(key: str, name: str, folder: Path) -> bool:
    """A file at an absolute path may be on a cluster's storage. Any other has to be here."""
    path = Path(name).expanduser()
    if not path.is_absolute() and not os.path.isfile(folder / path):
        beside = sorted(p.name for p in (folder / path).parent.glob("*.*"))[:50]
        hint = suggest(path.name, beside) if beside else "Check the path."
        raise InputError(f"{key}: there is no file {folder / path}. {hint}")
    return os.path.isfile(folder / path)


def check_fits(tables: Tables, folder: Path) -> None:
    objective = tables.objective
    if tables.fit and (objective.output is not None or objective.maximize):
        key = "maximize" if objective.maximize else "output"
        raise InputError(
            f"[objective] has {key}, but a fit minimizes the sum of squares of what the [fit.NAME] "
            f"tables name. Remove {key}."
        )
    for name, fit in tables.fit.items():
        is_here(f"[fit.{name}] data", fit.data, folder)
        if fit.by is not None and tables.cases is None:
            raise InputError(
                f"[fit.{name}] by says which case a row belongs to, and the study has no cases. "
                "Add [cases], or pick the rows to fit with rows."
            )


def check_names(tables: Tables, space: Space, goal: Goal) -> None:
    objective, fields = tables.objective, set(space.field_names())
    if (
        objective.python
        or objective.postprocess
        or (goal.is_plain and not (objective.outputs or tables.fit))
    ):
        return
    outputs = list(objective.outputs) or [goal.bare_name]
    for name in tables.formulas.keys() & outputs:
        raise InputError(f"[formulas] {name} has the name of an output. Rename one of them.")
    if objective.output is None and outputs[1:] and not tables.fit:
        role = "with the residuals" if objective.least_squares else "to optimize"
        raise InputError(f'[objective]: Name the output {role}, as in output = "{outputs[0]}".')
    known = dict.fromkeys([*outputs, *goal.formulas.written])
    for place, name in _uses(tables, goal):
        if name in known or goal.cases.split(name)[0] in known:
            continue
        if name in fields:
            raise InputError(
                f"{place} {name!r}, which is a variable and no output. Change its bounds, or "
                f'name it under [formulas], as in my_{name.replace(".", "_")} = "{name}".'
            )
        hint = suggest(name, [*known, *(space.names if "[formulas]" in place else ())])
        if name.partition(".")[0] in known and goal.cases:
            hint = suggest(name, goal.cases.of_each(name.partition(".")[0]))
        elif not objective.outputs:
            hint = "Say under [objective.outputs] where each output is found."
        raise InputError(f"{place} {name!r}, and there is no such output or formula. {hint}")


def _uses(tables: Tables, goal: Goal) -> Iterator[tuple[str, str]]:
    """Each name that must be an output or a formula, after the words for where it stands."""
    yield from (("[objective] output names", name) for name in goal.names if name is not None)
    for name, formula in goal.formulas.outputs_used().items():
        yield f"[formulas] {formula} uses", name
    yield from (("[constraints] limits", name) for name in tables.constraints)
    for name, fit in tables.fit.items():
        yield f"[fit.{name}] fits", name
        if fit.at is not None:
            yield f"[fit.{name}] at.output names", fit.at.output


def check_placeholders(
    tables: Tables, space: Space, cases: Cases, placeholders: Collection[str]
) -> None:
    """Those that name something which a template cannot have. ``Command`` checks the rest."""
    fields = set(space.field_names())
    formulas = Formulas(tables.formulas, fields, cases)
    for name in sorted(set(placeholders) - fields - set(formulas.derived)):
        if name in formulas.texts:
            used = listed([repr(output) for output in formulas.only([name]).outputs_used()])
            raise InputError(
                f"The placeholder {{{{{name}}}}} is a formula that uses {used}, which is no "
                "variable. Before the program has run, a formula can use only variables."
            )
        _check_property(tables, f"The placeholder {{{{{name}}}}}", *name.rpartition(".")[::2])


def check_properties(tables: Tables) -> None:
    """Those that formulas use, as in ``material.E``."""
    for name, text in tables.formulas.items():
        for variable, key in re.findall(r"\b([^\W\d]\w*)\.(\w+)", text):
            _check_property(tables, f"[formulas] {name}", variable, key)


def _check_property(tables: Tables, user: str, variable: str, key: str) -> None:
    choices = tables.variables[variable].choices if variable in tables.variables else None
    if not isinstance(choices, dict):
        return
    properties = {n: value if isinstance(value, dict) else {} for n, value in choices.items()}
    if lacking := [name for name, own in properties.items() if key not in own]:
        known = [other for own in properties.values() for other in own]
        hint = (
            suggest(key, known) if known and key not in known else f"Add it to {listed(lacking)}."
        )
        raise InputError(f"{user} needs {key} in each choice of {variable}. {hint}")
