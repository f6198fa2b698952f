"""Syntax of Python 3.13. The script both imports this file and runs it as its own text."""

import copy
import dataclasses
import warnings


@dataclasses.dataclass(frozen=True)
class Gauge[Reading = float]:
    reading: Reading


@warnings.deprecated("It still works.", category=None)
def zero[Number = int]() -> Number:
    return zero.__type_params__[0].__default__()


NEW = {
    "a class's default type": (lambda x: Gauge.__type_params__[0].__default__("1.5"), 1.5),
    "a function's default type": (lambda x: zero(), 0),
    "copy.replace": (lambda x: copy.replace(Gauge(1), reading=3).reading, 3),
}
