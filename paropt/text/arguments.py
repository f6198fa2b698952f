"""Checks the numbers that users give as arguments and options.

Each check takes ``subject``, the name of the argument as the error message should show it. It
returns the value in a standard form, or raises ``InputError``.
"""

from __future__ import annotations

import math
import numbers
import re
from typing import Any

from paropt.errors import InputError

_AMOUNT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b)\s*", re.IGNORECASE)
# A user who gives fewer bytes than this must have had another unit in mind.
_LEAST_MEMORY = 2**20


def is_number(value: Any) -> bool:
    """Whether the value is a real number. ``True`` and ``False`` do not count as numbers."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(subject: str, value: Any, least: int, most: float = math.inf) -> int:
    """Returns a whole number from ``least`` to ``most``. A float such as ``1e4`` is accepted."""
    if not (is_number(value) and least <= value < math.inf and value == int(value)):
        raise InputError(f"{subject} is {value!r}. Give a whole number of at least {least}.")
    if value > most:
        raise InputError(f"{subject} is {int(value):,}, and the limit is {most:,}. Give less.")
    return int(value)


def seconds(subject: str, value: Any) -> float | None:
    """Returns a positive duration, or ``None`` if the value is ``None`` or infinite."""
    if value is None or value == math.inf:
        return None
    if not (is_number(value) and float(value) > 0):
        raise InputError(f"{subject} is {value!r}. Give a number of seconds above 0, or None.")
    return float(value)


def memory(subject: str, value: Any) -> int | None:
    """Returns a number of bytes. It may be given as text, such as ``"2 GB"`` or ``"512 MiB"``."""
    if value is None:
        return None
    amount = value
    if isinstance(value, str) and (found := _AMOUNT.fullmatch(value)):
        power = " kmgt".index((found[2] or " ").lower())
        amount = float(found[1]) * (1024 if found[3] else 1000) ** power
    if not (is_number(amount) and _LEAST_MEMORY <= amount < math.inf):
        raise InputError(
            f'{subject} is {value!r}. Give an amount such as "2 GB", or a number of bytes, '
            "of at least 1 MiB."
        )
    return int(amount)
