"""One random generator with a stream for each strand.

Strands close over the solver's ``rng`` and run in an order that timing decides. Swapping the
generator's state whenever another strand runs makes their draws independent of that order.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np


class Owner(Protocol):
    stream: Mapping[str, Any] | None


class Streams(np.random.Generator):
    _owner: Owner | None = None

    def switch(self, owner: Owner) -> None:
        if owner is not self._owner:
            if self._owner is not None:
                self._owner.stream = self.bit_generator.state
            if owner.stream is not None:
                self.bit_generator.state = owner.stream
            self._owner = owner

    def branch(self, count: int) -> list[Mapping[str, Any]]:
        """New streams, drawn from the current one."""
        blank = {"bit_generator": "PCG64", "has_uint32": 0, "uinteger": 0}
        return [
            {**blank, "state": {"state": a << 64 | b, "inc": c << 64 | d | 1}}
            for a, b, c, d in self.bit_generator.random_raw((count, 4)).tolist()
        ]

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """NumPy's own counts the calls of all strands together."""
        seeds = self.bit_generator.random_raw((n_children, 4))
        return [np.random.default_rng(seed) for seed in seeds]
