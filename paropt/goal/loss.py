"""``Loss``: what each residual of a fit adds to the objective, as in SciPy's ``least_squares``.

A residual r adds s² rho(z), where z = (r / s)² and s is ``f_scale``. Half the derivative of that
term is the *influence* psi = r rho'(z). A robust loss bounds it, so an outlier has little pull.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paropt.errors import InputError, suggest
from paropt.protocol import Array
from paropt.text.arguments import is_number

_FORMS: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "linear": lambda z: (z, np.ones_like(z), np.ones_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z: (
        np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        np.maximum(z, 1) ** -0.5,
        np.where(z <= 1, 1.0, 0.0),
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)),
}
"""For each loss, from z: rho, its derivative, and the derivative of the influence by r."""


@dataclass(frozen=True)
class Loss:
    name: str = "linear"
    f_scale: float = 1.0

    @classmethod
    def read(cls, name: object, f_scale: float) -> Loss:
        if not isinstance(name, str) or name not in _FORMS:
            raise InputError(f"There is no loss {name!r}. {suggest(str(name), _FORMS)}")
        if not (is_number(f_scale) and 0 < f_scale < math.inf):
            raise InputError(
                f"f_scale is {f_scale!r}. Give a number above 0: the size of the largest residual "
                "that is still ordinary noise."
            )
        return cls() if name == "linear" else cls(name, float(f_scale))

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    def terms(self, residuals: Array) -> Array:
        """The objective is their sum."""
        squares = np.square(residuals / self.f_scale)
        return self.f_scale**2 * _FORMS[self.name](squares)[0] if self.is_robust else squares

    def for_solver(self, residuals: Array) -> Array:
        """The residuals whose plain sum of squares is the objective."""
        if not self.is_robust:
            return residuals
        return np.copysign(np.sqrt(self.terms(residuals)), residuals)

    def influence(self, residuals: Array) -> tuple[Array, Array]:
        """Each residual's psi, and its derivative."""
        _, weights, slopes = _FORMS[self.name](np.square(residuals / self.f_scale))
        return weights * residuals, slopes
