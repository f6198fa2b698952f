"""Checks the options of a solver, which arrive from Python or from a study file.

A solver's ``__post_init__`` calls a check with the name of an option. The check raises an
``InputError``, or else stores the value in its standard type.
"""

from __future__ import annotations

import math

import numpy as np

from paropt.errors import InputError, suggest
from paropt.protocol import Array, Solver
from paropt.text.arguments import is_number, whole


def check_choice(solver: Solver, name: str, choices: tuple[str, ...]) -> None:
    value = getattr(solver, name)
    if not isinstance(value, str) or value not in choices:
        advice = suggest(str(value), choices)
        raise InputError(f"{_label(solver, name)} cannot be {value!r}. {advice}")


def check_count(solver: Solver, name: str, *, least: int = 1, optional: bool = False) -> None:
    """Requires a whole number, and stores it as an ``int``: ``1e4`` is a fair way to write one."""
    value = getattr(solver, name)
    if value is None and optional:
        return
    object.__setattr__(solver, name, whole(_label(solver, name), value, least))


def check_number(solver: Solver, name: str, *, above: float = 0, most: float = math.inf) -> None:
    value = getattr(solver, name)
    if not (is_number(value) and above < value <= most):
        limit = f" and at most {most:g}" if most < math.inf else ""
        raise _refusal(solver, name, f"a number above {above:g}{limit}")
    object.__setattr__(solver, name, float(value))


def check_sizes(solver: Solver, name: str) -> None:
    """Requires ``None``, one positive number for all variables, or one for each."""
    value = getattr(solver, name)
    if value is None:
        return
    if isinstance(value, np.ndarray):
        value = value.tolist()
    several = isinstance(value, list | tuple)
    sizes = value if several else [value]
    if not sizes or not all(is_number(size) and 0 < size < math.inf for size in sizes):
        raise _refusal(solver, name, "a finite number above 0, or a list of one for each variable")
    object.__setattr__(solver, name, tuple(map(float, sizes)) if several else float(value))


def per_variable(solver: Solver, name: str, dim: int) -> Array:
    """Returns an option that ``check_sizes`` has passed, as one number for each variable."""
    value = getattr(solver, name)
    if isinstance(value, tuple) and len(value) != dim:
        raise _refusal(solver, name, f"one number, or {dim}: one for each variable not fixed")
    return np.full(dim, value, dtype=np.float64)


def _label(solver: Solver, name: str) -> str:
    return f"The option {name!r} of {type(solver).__name__}"


def _refusal(solver: Solver, name: str, wanted: str) -> InputError:
    return InputError(f"{_label(solver, name)} must be {wanted}, not {getattr(solver, name)!r}.")
