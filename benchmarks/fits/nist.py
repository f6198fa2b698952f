"""NIST's 27 nonlinear regressions, with their certified answers. The numbers are in nist.json."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval

from paropt.protocol import Array


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b, x):
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _gauss(b, x):
    peaks = sum(height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + peaks


def _rational(b, x):
    above = len(b) // 2 + 1
    return polyval(x, b[:above]) / polyval(x, [1, *b[above:]])


def _lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


MODELS: dict[str, Callable[[Array, Array], Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


@dataclass(frozen=True, eq=False)
class Regression:
    name: str
    x: Array
    y: Array
    starts: Array
    """Two rows: the far start and the near one."""

    certified: Array
    stderr: Array
    sum_of_squares: float

    def model(self, b: Array) -> Array:
        with np.errstate(all="ignore"):
            return MODELS[self.name](np.asarray(b, dtype=float), self.x)

    def residuals(self, b: Array) -> Array:
        return self.model(b) - self.y


def regressions() -> dict[str, Regression]:
    stored = json.loads(Path(__file__).with_name("nist.json").read_text())["problems"]
    stored["Nelson"]["y"] = np.log(stored["Nelson"]["y"])  # Its model is of the logarithm.
    return {
        name: Regression(name, **{key: np.array(value)[()] for key, value in numbers.items()})
        for name, numbers in stored.items()
    }
