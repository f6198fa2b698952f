"""Halton's low-discrepancy sequence."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from paropt.protocol import Array

_MOST_PLAIN_DIM = 8
_BLOCK = 128


def halton(dim: int, rng: np.random.Generator) -> Iterator[Array]:
    """The points of the unit cube from index 1 on.

    Large neighbouring primes rise in step for hundreds of points, so in more than eight
    dimensions each base has its digits multiplied by a random factor, and a random shift.
    """
    bases = np.fromiter(_primes(), np.int64, dim)
    scrambled = dim > _MOST_PLAIN_DIM
    factors = rng.integers(1, bases) if scrambled else 1
    shifts = rng.random(dim) if scrambled else 0.0
    for first in itertools.count(1, _BLOCK):
        rest = np.arange(first, first + _BLOCK)[:, np.newaxis]
        points, place = np.zeros((_BLOCK, dim)), 1.0 / bases
        while rest.any():
            rest, digits = np.divmod(rest, bases)
            points += digits * factors % bases * place
            place = place / bases
        yield from (points + shifts) % 1


def _primes() -> Iterator[int]:
    for number in itertools.count(2):
        if all(number % divisor for divisor in range(2, math.isqrt(number) + 1)):
            yield number
