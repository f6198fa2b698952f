"""``Cases``: the conditions under which each point is evaluated, and the names of their outputs.

The objective measures one case at a time. If each case gives ``drag``, the point has the outputs
``drag.cruise`` and ``drag.gust``, and also ``drag``: all of them joined end to end.
"""

from __future__ import annotations

import dataclasses
import enum
import itertools
import numbers
import os
from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from paropt.errors import InputError, ObjectiveError, suggest
from paropt.evaluation import Outputs
from paropt.protocol import Array
from paropt.text.formatting import encodable, listed
from paropt.text.vectors import vector_from_json, vector_to_json

CASE = "case"
"""In a template or a formula, ``case`` is the case itself and ``case.speed`` one of its fields."""

FUNCTION_PREFIX = "constraints["
"""The outputs that SciPy's constraints give are named ``constraints[0]`` and so on. They belong to
the point, and to no case."""

MOST_CASES = 100_000
_NO_LISTS = (str, bytes, set, frozenset)  # no lists of cases; a set's order differs by process
_DEEPEST = 4  # levels of a nested dict that have fields; a dict may contain itself

Fields = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Cases:
    """The names and the fields of a run's cases. It is empty, and false, in a run without cases.

    This is plain data. The user's own objects go to the objective by another way.
    """

    names: tuple[str, ...] = ()
    fields: tuple[Fields, ...] = ()
    """For each case, its numbers and texts, by the names that a template uses: ``case.speed``."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def per_point(self) -> int:
        """The number of evaluations that one point takes."""
        return len(self.names) or 1

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def shared_fields(self) -> list[str]:
        """The fields that every case has."""
        return [key for key in next(iter(self.fields), ()) if all(key in f for f in self.fields)]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The fields that are a number in every case, each as a vector over the cases."""
        columns = {key: [fields[key] for fields in self.fields] for key in self.shared_fields}
        return {
            key: np.array(values, dtype=float)
            for key, values in columns.items()
            if not any(isinstance(value, str) for value in values)
        }

    def why_missing(self, field: str, as_number: bool = False) -> str | None:
        """Why a field like ``case.speed`` cannot be used in every case, or ``None`` if it can."""
        if field in (self.columns if as_number else self.shared_fields):
            return None
        key, pairs = field.partition(".")[2], list(zip(self.names, self.fields, strict=True))
        lacking = [repr(name) for name, fields in pairs if field not in fields]
        if len(lacking) == len(self):
            known = dict.fromkeys(name for fields in self.fields for name in fields)
            return f"No case has the field {key!r}. {suggest(field, known)}"
        if lacking:
            return f"The field {key!r} is missing from the case {listed(lacking)}. Add it there."
        texts = [repr(name) for name, fields in pairs if isinstance(fields[field], str)]
        return f"{field} is text in the case {listed(texts)}. Use a field that is a number."

    def check_names(self, variables: Collection[str], formulas: Collection[str]) -> None:
        """Refuses a variable or a formula whose name clashes with the cases.

        ``variables`` includes the fields of choices, such as ``material.E``.
        """
        for kind, names in (("variable", variables), ("formula", formulas)):
            for name in (name for name in names if name.partition(".")[0] == CASE):
                raise InputError(
                    f"The {kind} {name!r} clashes with the cases, which templates and formulas "
                    f"know as {CASE!r}. Rename the {kind}."
                )
        fields = {name for each in self.fields for name in each}
        for name in variables:
            if name in self.index or f"{CASE}.{name}" in fields:
                what = "a case" if name in self.index else "a field of the cases"
                raise InputError(f"The variable {name!r} clashes with {what}. Rename one of them.")

    def split(self, name: str) -> tuple[str, str | None]:
        """``("drag", "gust")`` for ``drag.gust``, and ``(name, None)`` if it names no case."""
        dot = name.find(".") if self.names else -1
        while dot >= 0:
            if name[dot + 1 :] in self.index:
                return name[:dot], name[dot + 1 :]
            dot = name.find(".", dot + 1)
        return name, None

    def of_each(self, name: str) -> list[str]:
        """The names of an output in each case, such as ``drag.cruise`` and ``drag.gust``."""
        return [f"{name}.{case}" for case in self.names]

    def without_parts(self, names: Iterable[str], wholes: Container[str]) -> list[str]:
        """Leaves out each name like ``drag.gust`` whose ``drag`` is among ``wholes``."""
        splits = ((name, *self.split(name)) for name in names)
        return [name for name, whole, case in splits if case is None or whole not in wholes]

    def join(self, parts: Sequence[Outputs]) -> Outputs:
        """A point's outputs, from the outputs of its cases in ``parts``.

        An output gets a joined vector only if every case has given it.
        """
        joined: Outputs = {}
        for name in dict.fromkeys(name for part in parts for name in part):
            if name.startswith(FUNCTION_PREFIX) and name in parts[0]:
                joined[name] = parts[0][name]
                continue
            given = zip(self.names, parts, strict=True)
            own = {f"{name}.{case}": part[name] for case, part in given if name in part}
            if len(own) == len(parts):
                own = {name: end_to_end(list(own.values()))} | own
            for clash in own.keys() & joined.keys():
                raise ObjectiveError(
                    f"{clash!r} is both an output and one case of another. Rename the output."
                )
            joined |= own
        return joined

    def record(self) -> dict[str, Any]:
        """The cases for the journal. Only the numeric fields are kept, which formulas may use."""
        columns = {key: vector_to_json(column) for key, column in self.columns.items()}
        return {"names": list(self.names), "numbers": columns}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Cases:
        names = tuple(map(str, record["names"]))
        columns = {key: vector_from_json(stored) for key, stored in record["numbers"].items()}
        if any(len(column) != len(names) for column in columns.values()):
            raise ValueError("not a number for each case")
        rows = range(len(names))
        return cls(names, tuple({key: c[i].item() for key, c in columns.items()} for i in rows))


NO_CASES = Cases()


def end_to_end(values: Sequence[float | Array]) -> float | Array:
    """Joins numbers and vectors into one vector. A single element becomes a number."""
    are_numbers = all(type(value) is float for value in values)
    vector = np.array(values) if are_numbers else np.hstack(values)
    return vector.item() if len(vector) == 1 else vector


def read_cases(given: Any) -> tuple[Cases, tuple[Any, ...]]:
    """Reads the ``cases`` argument. Returns the cases, and what the objective gets for each.

    In a list of distinct texts, each text is its case's name. Any other list is numbered from 0.
    """
    if given is None:
        return NO_CASES, ()
    if hasattr(given, "iloc") and given.index.is_unique:  # pandas: the index names the rows
        given = given.to_dict("index") if given.ndim == 2 else given.to_dict()
    if isinstance(given, Mapping):
        names, values = list(map(_name, given)), tuple(given.values())
    elif np.iterable(given) and not (isinstance(given, _NO_LISTS) or hasattr(given, "iloc")):
        values = tuple(itertools.islice(given, MOST_CASES + 1))
        are_names = all(isinstance(v, str | enum.Enum) and _name(v).strip() for v in values)
        are_names = are_names and len(set(values)) == len(values)
        names = list(map(_name, values if are_names else range(len(values))))
    else:
        raise InputError(
            f"cases is a {type(given).__name__}. Give a dict from each case's name to what the "
            "objective is to get for it, or a list."
        )
    if not 0 < len(names) <= MOST_CASES:
        count = "no case" if not names else "too many cases"
        raise InputError(f"cases holds {count}. Give from 1 to {MOST_CASES:,}, or leave it out.")
    seen: set[str] = set()
    for name in names:
        if not name.strip() or name in seen or name != encodable(name):
            raise InputError(f"cases has the name {name!r}. Give each case a text of its own.")
        seen.add(name)
    fields = (
        {CASE: n} | dict(_fields(CASE, v, _DEEPEST)) for n, v in zip(names, values, strict=True)
    )
    return Cases(tuple(names), tuple(fields)), values


def _name(key: Any) -> str:
    return key.name if isinstance(key, enum.Enum) and not isinstance(key, str) else str(key)


def _fields(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yields the numbers and texts in a case, with their dotted names.

    The case may be a dict, a dataclass or a named tuple, nested up to ``depth`` levels.
    """
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {each.name: getattr(value, each.name, None) for each in dataclasses.fields(value)}
    elif isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, str | os.PathLike):
        yield name, str(value)
    elif isinstance(value, numbers.Real | np.bool_):
        yield name, int(value) if isinstance(value, numbers.Integral) else float(value)
    elif isinstance(value, Mapping) and depth:
        for key, part in value.items():
            yield from _fields(f"{name}.{key}", part, depth - 1)
