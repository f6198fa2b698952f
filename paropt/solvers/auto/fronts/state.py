"""What the searches of a front share, and how their gains shift the slots among them."""

from __future__ import annotations

import math
from typing import Any

import moocore
import numpy as np

from paropt.protocol import INFEASIBLE, Array, Measured, Search
from paropt.solvers.auto.fronts.front import Front
from paropt.solvers.auto.kriging.archive import Archive, Samples
from paropt.solvers.auto.kriging.coordinates import Coordinates, Places
from paropt.solvers.auto.member import Member
from paropt.solvers.auto.state import SharedState

BATCH = 8
"""The most that one member asks for. More would keep the local searches out of a wide round."""

ELITE_POOL, ELITE_SHARE = 400, 8
"""The elite is about one in so many of so many latest points."""

SPREAD = (0.2, 1.0)
"""Of the steps from it, in its own standard deviations."""

MEMORY = 60
"""In points, and at least four rounds: how long a gain is remembered. Less is more erratic."""

SMALL_GAIN = 3e-5
"""Of scaled hypervolume for each point. Much less earns little, so that the others explore."""

EARNED = 1.0
"""The weight that is dealt out by gains, on top of the teams' own."""


class Team:
    """Members that run the same search, and are judged together."""

    def __init__(self, least_weight: float, earns: bool) -> None:
        self.least_weight, self.earns = least_weight, earns
        self.members: list[Member] = []
        self.gain = self.points = 0.0


class FrontState:
    def __init__(self, shared: SharedState, rng: np.random.Generator) -> None:
        self.shared, self.rng = shared, rng
        self.coordinates = Coordinates(shared.box)
        self.archive = Archive(self.coordinates)
        self.front = Front(shared.problem.objectives)
        self.awaited = math.inf
        """So many points must have finished before the searches begin."""
        self._teams: list[Team] = []
        shared.observers.append(self._observe)

    def parents(self) -> Samples:
        """The front or, until a point is feasible, those that violate least."""
        if len(self.front):
            return self.front.samples
        samples = self.archive.samples
        return samples.take(np.argsort(samples.values, kind="stable")[:3])

    def pick(self) -> Samples:
        """One of the parents."""
        parents = self.parents()
        row = self.front.pick(self.rng) if len(self.front) else self.rng.integers(parents.size)
        return parents.take([int(row)])

    def elite(self) -> Samples:
        """The best by layers of dominance. On a rugged function the front alone is mostly luck."""
        samples = self.archive.samples
        samples = samples.take(np.flatnonzero(~samples.is_difference)[-ELITE_POOL:])
        feasible = samples.take(samples.values < INFEASIBLE)
        if feasible.size < 2:
            return self.parents()
        layers = moocore.pareto_rank(feasible.outputs[:, : len(self.front.extent)])
        count = max(feasible.size // ELITE_SHARE, min(feasible.size // 2, BATCH))
        return feasible.take(layers <= np.sort(layers)[count])

    def around_elite(self, count: int) -> Places:
        """Means of a few of the elite, which even out the luck, and steps as wide as it is."""
        (x, names), rng = self.elite().places, self.rng
        rows = rng.integers(len(x), size=(3, count))
        shares = rng.dirichlet(np.full(3, 0.7), count)
        means = np.einsum("kcd,ck->cd", x[rows], shares)
        steps = rng.uniform(*SPREAD, (count, 1)) * x.std(axis=0) * rng.standard_normal(means.shape)
        return self.coordinates.snap(Places(means + steps, names[rows[0]]))

    def point(self, sample: Samples) -> Array:
        """In the box's coordinates."""
        return self.coordinates.to_box(sample.places)[0]

    def team(
        self, searches: list[Search[Any]], least_weight: float, earns: bool = True
    ) -> list[Member]:
        """Its members begin when the first sample is back."""
        self._teams.append(team := Team(least_weight, earns))
        team.members = [Member(self.after_sample(search), 1, 1) for search in searches]
        for member in team.members:  # Or the lightest would take a whole round of the first few.
            member.used = earns * min(self.shared.problem.width, BATCH) / least_weight
        self._weigh()
        return team.members

    def set_least_weight(self, weight: float) -> None:
        """Of the team whose turn it is."""
        for team in self._teams:
            if self.shared.turn in team.members:
                team.least_weight = weight
        self._weigh()

    def after_sample(self, search: Search[Any]) -> Search[None]:
        while self.archive.count < self.awaited or not self.parents().size:
            yield None
        yield from search

    def _observe(self, points: Array, measured: Measured) -> None:
        new = self.archive.observe(points, measured)
        gain = self.front.add(new) if new.size else 0.0
        fading = np.exp(-len(points) / max(MEMORY, 4 * self.shared.problem.width))
        for team in self._teams:
            is_own = self.shared.turn in team.members
            team.gain = fading * team.gain + is_own * np.sqrt(gain * len(points))
            team.points = fading * team.points + is_own * len(points)
        self._weigh()

    def _weigh(self) -> None:
        rates = [team.earns * (team.gain / (team.points + 2)) ** 2 for team in self._teams]
        for team, rate in zip(self._teams, rates, strict=True):
            weight = team.least_weight + EARNED * rate / (sum(rates) + SMALL_GAIN)
            for member in team.members:
                member.weight = member.leading_weight = weight / len(team.members)
