"""Matches a point's variables with the placeholders that they are for."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from paropt.errors import InputError, suggest, warn
from paropt.evaluation import Evaluation
from paropt.simulation.template import ID, SEED, Field, canonical
from paropt.space import default_names
from paropt.text.formatting import listed

_OPERATOR = re.compile(r"[-+*/^%|(\[]")
_ADVICE = (
    "A placeholder holds one name: give a formula its name under [formulas] in the study file, or "
    'compute it in a Python function that calls the Command. For plain braces, write {{"{{"}}.'
)


def values_of(
    point: Any, evaluation: Evaluation, fields: Sequence[Field], expressions: Sequence[Field]
) -> dict[str, Any]:
    """A plain ``int``, ``float`` or ``str`` for each of the fields."""
    if not isinstance(point, Mapping):
        items = list(point) if np.iterable(point) and not isinstance(point, str) else [point]
        point = dict(zip(default_names(len(items)), items, strict=True))
    given = {ID: evaluation.id, SEED: evaluation.seed}
    given.update((canonical(str(name)), value) for name, value in point.items())
    if not all(field.name in given for field in fields):
        given = dict(_dotted(point, max(field.name.count(".") for field in fields))) | given
        check_placeholders(fields, given)
    _refuse_formulas(expressions, given)
    return {field.name: _plain(field.name, given[field.name]) for field in fields}


def _dotted(mapping: Mapping[Any, Any], depth: int, above: str = "") -> Iterator[tuple[str, Any]]:
    """``{"steel": {"E": 2e11}}`` has ``steel.E``."""
    for key, value in mapping.items():
        name = above + canonical(str(key))
        yield name, value
        if isinstance(value, Mapping) and depth:
            yield from _dotted(value, depth - 1, f"{name}.")


def _plain(name: str, value: Any) -> float | str:
    if isinstance(value, Mapping) and value:
        raise InputError(
            f"The variable {name!r} is a table, which cannot be written. "
            f"Write one of its fields, such as {{{{{name}.{next(iter(value))}}}}}."
        )
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    raise InputError(f"The variable {name!r} is {value!r}. Give a number, or text.")


def check_placeholders(fields: Sequence[Field], names: Collection[str]) -> None:
    known = dict.fromkeys([*map(canonical, names), ID, SEED])
    for field in fields:
        if field.name not in known:
            if _OPERATOR.search(field.name):
                _refuse_formulas([field], known)
            meant = f"evaluation.{field.name.lower()}"
            hint = suggest(meant if meant in known else field.name, known)
            raise InputError(f"The placeholder {field} is no variable. {hint}")


def check_expressions(expressions: Sequence[Field], names: Collection[str]) -> None:
    """One that names no variable may be the program's own syntax."""
    _refuse_formulas(expressions, [*map(canonical, names), ID, SEED])
    for expression in expressions[:1]:
        warn(f"{expression} is no placeholder, and is passed on as it is. {_ADVICE}")


def _refuse_formulas(fields: Sequence[Field], names: Collection[str]) -> None:
    for field in fields:
        for name in filter(field.name.__contains__, names):
            if re.search(rf"(?<![^\W\d]){re.escape(name)}(?!\w)", field.name):
                raise InputError(f"{field} cannot be filled in. {_ADVICE}")


def unused(fields: Sequence[Field], names: Collection[str], used: Collection[str]) -> str | None:
    """``used`` are the variables that serve elsewhere."""
    parts = [field.name.split(".") for field in fields]
    written = {".".join(name[: count + 1]) for name in parts for count in range(len(name))}
    idle = [name for name in names if canonical(name) not in written and name not in used]
    if not idle:
        return None
    subject = "The variables {} are" if idle[1:] else "The variable {} is"
    return (
        f"{subject.format(listed([repr(name) for name in idle]))} used nowhere, so the program "
        f"cannot depend on {'them' if idle[1:] else 'it'}. Write {{{{{idle[0]}}}}} in the command "
        "or in a file named in templates."
    )
