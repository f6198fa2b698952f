"""Matches a point's variables with the placeholders that they are for."""

from __future__ import annotations

import numbers
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from paropt.errors import InputError, suggest
from paropt.evaluation import Evaluation
from paropt.simulation.template import ID, SEED, Field, canonical
from paropt.space import default_names
from paropt.text.formatting import listed


def values_of(point: Any, evaluation: Evaluation, fields: Sequence[Field]) -> dict[str, Any]:
    """A plain ``int``, ``float`` or ``str`` for each of the fields."""
    if not isinstance(point, Mapping):
        items = list(point) if np.iterable(point) and not isinstance(point, str) else [point]
        point = dict(zip(default_names(len(items)), items, strict=True))
    given = {ID: evaluation.id, SEED: evaluation.seed}
    given.update((canonical(str(name)), value) for name, value in point.items())
    try:
        return {field.name: _plain(field.name, given[field.name]) for field in fields}
    except KeyError:
        check_placeholders(fields, [str(name) for name in point])
        raise


def _plain(name: str, value: Any) -> float | str:
    if isinstance(value, np.ndarray) and value.size == 1:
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
            meant = f"evaluation.{field.name.lower()}"
            hint = suggest(meant if meant in known else field.name, known)
            raise InputError(f"The placeholder {field} is no variable. {hint}")


def unused(fields: Sequence[Field], names: Collection[str]) -> str | None:
    used = {field.name for field in fields}
    idle = [name for name in names if canonical(name) not in used]
    if not idle:
        return None
    subject = "The variables {} are" if idle[1:] else "The variable {} is"
    return (
        f"{subject.format(listed([repr(name) for name in idle]))} used nowhere, so the program "
        f"cannot depend on {'them' if idle[1:] else 'it'}. Write {{{{{idle[0]}}}}} in the command "
        "or in a file named in templates."
    )
