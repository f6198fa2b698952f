"""How a search has fared lately, and whether it is worth more rounds."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from paropt.solvers.auto.trust_region.merit import Merit
from paropt.solvers.auto.trust_region.region import Trial

HOPELESS = 0.02
"""The share of its lag behind the rival that a step to the model's minimum must promise."""
WINDOW, TOO_SLOW = 8, 0.1
"""The last so many steps must gain this share of the lag. More drops late winners."""
MOST_IDLE = 8
"""Steps in a row whose gains are lost in the noise."""
MOST_FRUITLESS = 60
"""Rounds of trials with no better point. The penalty changes, so a search might go in circles."""


class Progress:
    def __init__(self, rival: Callable[[], float]) -> None:
        self._rival = rival
        self._gains: deque[float] = deque(maxlen=WINDOW)
        self._idle = self._fruitless = 0
        self._best = math.inf
        self.failures = 0
        """Since the last move, of steps by a model with fresh slopes."""

    def moved(self, gain: float, merit: Merit) -> None:
        self._gains.append(gain)
        self._idle = 0 if gain > 3 * max(merit.noise, merit.least_gain) else self._idle + 1
        self.failures = 0

    def tried(self, best: float) -> None:
        self._best, self._fruitless = best, 0 if best < self._best else self._fruitless + 1

    def forgive(self) -> None:
        """What held the search up has been changed."""
        self._idle = self._fruitless = self.failures = 0

    @property
    def has_stalled(self) -> bool:
        return self._idle > MOST_IDLE or self._fruitless > MOST_FRUITLESS

    def is_hopeless(self, trial: Trial, merit: Merit, *, fresh: bool) -> bool:
        """Whether it can neither beat the rival nor, if it is outside the limits, reach them."""
        around, step, gains = merit.around, trial.step, self._gains
        lag = min(step.objective, around.objective) - merit.slack - self._rival()
        if step.length < trial.radius / 2 and step.solution.relaxed > 1e-6:
            if fresh and step.violation > (1 - 5 * HOPELESS) * around.violation > 0:
                return True
        elif step.length < trial.radius / 2:
            is_trusted = fresh and len(gains) >= 2
            if abs(merit.promise(step)) < HOPELESS * lag * (1 if is_trusted else 0.01):
                return True
        behind = max(lag, merit.price * around.violation / 5)
        return len(gains) == WINDOW and sum(gains) < TOO_SLOW * behind
