"""Reads the numbers that users give as arguments and options, or says what is wrong with them."""

from __future__ import annotations

import math
import numbers
import re
from typing import Any

from paropt.errors import InputError

_AMOUNT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b)\s*", re.IGNORECASE)
_LEAST_MEMORY = 2**20  # bytes; a smaller amount was meant in another unit


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(subject: str, value: Any, least: int, most: float = math.inf) -> int:
    """``1e4`` is a fair way to write a whole number."""
    if not (is_number(value) and least <= value < math.inf and value == int(value)):
        raise InputError(f"{subject} is {value!r}. Give a whole number of at least {least}.")
    if value > most:
        raise InputError(f"{subject} is {int(value):,}, and the limit is {most:,}. Give less.")
    return int(value)


def seconds(subject: str, value: Any) -> float | None:
    """``None`` for no limit."""
    if value is None or value == math.inf:
        return None
    if not (is_number(value) and float(value) > 0):
        raise InputError(f"{subject} is {value!r}. Give a number of seconds above 0, or None.")
    return float(value)


def memory(subject: str, value: Any) -> int | None:
    """Bytes, from a number of them or from text such as ``"2 GB"`` or ``"512 MiB"``."""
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
