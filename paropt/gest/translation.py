"""A VOCS (variables, objectives, constraints, settings) and its points, in paropt's terms."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from gest_api import vocs as standard

from paropt.errors import InputError
from paropt.space import Choice, Integer
from paropt.text.formatting import listed

Key: TypeAlias = tuple[Any, ...]
"""The values of the variables that can vary."""

_DIRECTIONS = {standard.MinimizeObjective: "min", standard.MaximizeObjective: "max"}


class Translation:
    def __init__(self, vocs: standard.VOCS) -> None:
        if not isinstance(vocs, standard.VOCS):
            raise InputError(f"The first argument is a {type(vocs).__name__}. Give a VOCS.")
        kinds = {name: _kind(name, variable) for name, variable in vocs.variables.items()}
        self._fixed = {
            name: kind.names[0] if isinstance(kind, Choice) else int(kind.low)
            for name, kind in kinds.items()
            if not isinstance(kind, tuple) and kind.low == kind.high
        }
        self._kinds = {name: kind for name, kind in kinds.items() if name not in self._fixed}
        if not self._kinds or not vocs.objectives:
            raise InputError(
                "The VOCS needs an objective, and a variable with more than one value."
            )
        self._fixed |= {name: constant.value for name, constant in vocs.constants.items()}
        self._directions = {name: _direction(name, each) for name, each in vocs.objectives.items()}
        self._limits = {name: _limit(name, each) for name, each in vocs.constraints.items()}
        start = {name: vocs.variables[name].default_value for name in self._kinds}
        self.arguments: dict[str, Any] = {
            "bounds": self._kinds,
            "output": self._directions,
            "constraints": self._limits or None,
            "x0": {name: value for name, value in start.items() if value is not None} or None,
        }
        """For ``AskTell``."""

    def key(self, row: Mapping[str, Any]) -> Key:
        values = (_entry(row, name, "variable") for name in self._kinds)
        return tuple(value.item() if isinstance(value, np.generic) else value for value in values)

    def rounded(self, key: Key) -> Key:
        return tuple(np.float32(value) if isinstance(value, float) else value for value in key)

    def point(self, key: Key) -> dict[str, Any]:
        return dict(zip(self._kinds, key, strict=True)) | self._fixed

    def is_inside(self, key: Key) -> bool:
        return all(map(_holds, self._kinds.values(), key))

    def draw(self, rng: np.random.Generator) -> Key:
        return tuple(_draw(kind, rng) for kind in self._kinds.values())

    def outputs(self, row: Mapping[str, Any]) -> dict[str, Any] | None:
        """``None`` for a failure. Xopt and Optimas mark one, and leave its outputs out.

        A row that holds nothing but its point is a failure too. Anything else in it might be a
        misspelt output, which is an error.
        """
        has_failed = getattr(row.get("_status"), "name", None) == "FAILED"
        rest = (name for name in row if not str(name).startswith("_") and name not in self._fixed)
        if row.get("xopt_error") == 1 or has_failed or self._kinds.keys() >= set(rest):
            return None
        outputs = {}
        for name in self._directions | self._limits:
            given = _entry(row, name, "output")
            try:
                value = np.array(math.nan if given is None else given, dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"A result's {name!r} is {given!r}. Give a number.") from None
            if value.size != 1 and name in self._directions:
                raise InputError(f"A result's {name!r} has {value.size} values. Give one number.")
            outputs[name] = value.item() if value.size == 1 else value.ravel()
        return outputs if all(np.isfinite(value).all() for value in outputs.values()) else None

    def is_unbeaten(
        self, outputs: dict[str, Any] | None, others: Iterable[dict[str, Any] | None]
    ) -> bool:
        """Whether it is feasible, and no other feasible result is as good in every objective."""
        own = self._costs(outputs)
        rivals = (costs for costs in map(self._costs, others) if costs is not None)
        return own is not None and not any((costs <= own).all() for costs in rivals)

    def _costs(self, outputs: dict[str, Any] | None) -> Any:
        if outputs is None or not all(
            np.all((low <= outputs[name]) & (outputs[name] <= high))
            for name, (low, high) in self._limits.items()
        ):
            return None
        return np.array(
            [outputs[n] * (1 if d == "min" else -1) for n, d in self._directions.items()]
        )


def _kind(name: str, variable: Any) -> Any:
    if isinstance(variable, standard.DiscreteVariable):
        return Choice(set(variable.values))
    is_contextual = isinstance(variable, standard.ContextualVariable)
    if is_contextual or not isinstance(variable, standard.ContinuousVariable):
        raise InputError(
            f"Variable {name!r} is a {type(variable).__name__}. paropt takes ranges and sets of "
            "values: make it one of those, or a constant."
        )
    dtype, (low, high) = np.dtype(variable.dtype or float), variable.domain
    if dtype.shape:
        raise InputError(f"Variable {name!r} is an array. Give each element a name of its own.")
    if not math.isfinite(high - low):
        raise InputError(f"Variable {name!r} has the domain {[low, high]}. Give finite ends.")
    return Integer(math.ceil(low), math.floor(high)) if dtype.kind in "iu" else (low, high)


def _direction(name: str, objective: Any) -> str:
    for kind, direction in _DIRECTIONS.items():
        if isinstance(objective, kind):
            return direction
    raise InputError(f"paropt cannot explore {name!r}. Make it MINIMIZE or MAXIMIZE.")


def _limit(name: str, constraint: Any) -> tuple[float, float]:
    """The standard's one-sided limits are strict."""
    if isinstance(constraint, standard.LessThanConstraint):
        return -math.inf, math.nextafter(constraint.value, -math.inf)
    if isinstance(constraint, standard.GreaterThanConstraint):
        return math.nextafter(constraint.value, math.inf), math.inf
    if isinstance(constraint, standard.BoundsConstraint):
        return constraint.range[0], constraint.range[1]
    raise InputError(f"Make the constraint {name!r} LESS_THAN, GREATER_THAN or BOUNDS.")


def _entry(row: Mapping[str, Any], name: str, role: str) -> Any:
    if not isinstance(row, Mapping):
        raise InputError(f"A result is a {type(row).__name__}. Give a list of dicts.")
    if name not in row:
        hint = "Give NaN if the evaluation failed. " * (role == "output")
        keys = listed([str(key) for key in row]) or "none"
        raise InputError(f"A result lacks the {role} {name!r}. {hint}Its keys are: {keys}.")
    return row[name]


def _holds(kind: Any, value: Any) -> bool:
    if isinstance(kind, Choice):
        return value in kind.names
    low, high = kind if isinstance(kind, tuple) else (kind.low, kind.high)
    is_inside = isinstance(value, int | float) and low <= value <= high
    return is_inside and (isinstance(kind, tuple) or value == round(value))


def _draw(kind: Any, rng: np.random.Generator) -> Any:
    if isinstance(kind, Choice):
        return kind.names[rng.integers(len(kind.names))]
    if isinstance(kind, tuple):
        return float(rng.uniform(*kind))
    return int(rng.integers(int(kind.low), int(kind.high) + 1))
