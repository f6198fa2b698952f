"""Fills the front's gaps and pushes it on, with the points that local models expect most of.

Of the candidates around a point of the front, the one that would stand out most is moved onto the
model's own front. A good point that breaks a limit is stepped from again.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Measured, Search
from paropt.solvers.auto.fronts.front import prospects
from paropt.solvers.auto.fronts.patch import FINE, Patch
from paropt.solvers.auto.fronts.state import BATCH, FrontState
from paropt.solvers.auto.kriging.archive import Samples, read
from paropt.solvers.auto.kriging.coordinates import Places, squared_distances
from paropt.solvers.auto.member import Quorum

POINTS_PER_MODEL, CANDIDATES = 3, 40
"""These trade the solver's own time for the points' quality. The candidates are for each point."""

LONG_RUN = 600
"""With each so many points, a model serves one more."""

LEAST_MARGIN = 1e-6
"""Where a model promises less, a point is spent on learning instead."""

ENDS, BRIDGES = 0.1, 0.15
"""At most these shares of the gaps' points go to ends and holes, whose worth no margin shows."""

SAMPLING, SCREENED = 0.8, 20
"""A rough model is that often used only to pick one of so many points around the elite."""

MOST_REPAIRS = 3
"""In a row. An equality needs that many."""

SMALLEST_CELL, LARGEST_CELL = 0.002, 0.4
"""Each model draws its own. Ripples that are finer than a cell count as noise."""

FAIR_TRIAL = 4
"""In stencils of points. A name that is far behind after so many is seldom tried again."""

PROBING = 0.5
"""The share of a rival name's points that are not moved by the model, so that it learns slopes."""


class Proposal(NamedTuple):
    point: Array
    expected: Array
    """Its objectives."""

    repairs: int = 0


class Infill:
    """Its searches are members of the portfolio, and avoid each other's points."""

    def __init__(self, state: FrontState) -> None:
        self._state, self._rng = state, state.rng
        self._under_way: dict[bytes, Proposal] = {}
        self._to_repair: deque[tuple[Samples, int]] = deque(maxlen=BATCH)

    def gaps(self) -> Search[None]:
        return self._search(self._gap)

    def trends(self) -> Search[None]:
        """The same with models of a wider reach, which leave a local front."""
        return self._search(lambda count: self._around(count, FINE, LARGEST_CELL))

    def rivals(self) -> Search[None]:
        """Lets the other variables follow a name that would be dropped at first sight."""
        return self._search(self._rival)

    def _search(self, propose: Callable[[int], list[Proposal]]) -> Search[None]:
        state = self._state
        while True:
            per_model = min(POINTS_PER_MODEL + state.archive.count // LONG_RUN, BATCH)
            wanted = max(min(state.shared.room, BATCH), per_model - POINTS_PER_MODEL)
            proposals: list[Proposal] = []
            with contextlib.suppress(np.linalg.LinAlgError):
                while self._to_repair and len(proposals) < (wanted + 1) // 2:
                    proposals += self._repair(*self._to_repair.pop())
                for _ in range(len(proposals), wanted, per_model):
                    proposals += propose(min(per_model, wanted - len(proposals)))
            if proposals:
                yield from self._evaluate(proposals)
            else:
                yield None

    def _evaluate(self, proposals: list[Proposal]) -> Search[None]:
        def review(row: int, measured: Measured) -> None:
            proposal = proposals[row]
            self._under_way.pop(proposal.point.tobytes(), None)
            if not measured.feasible[0] and proposal.repairs < MOST_REPAIRS:
                sample = read(self._state.coordinates, proposal.point[None], measured)
                if sample.size and self._prospects(measured.objectives)[0] > 0:
                    self._to_repair.append((sample, proposal.repairs + 1))

        points = np.array([proposal.point for proposal in proposals])
        measured, late = yield Quorum(points, share=0.0, on_late=review)
        for row in np.flatnonzero(~late).tolist():
            review(row, measured[row : row + 1])

    def _gap(self, count: int) -> list[Proposal]:
        proposals: list[Proposal] = []
        for share, propose in ((ENDS, self._end), (BRIDGES, self._bridge)):
            if self._state.front and len(proposals) < count and self._rng.random() < share * count:
                proposals += propose()
        if count > len(proposals):
            proposals += self._around(count - len(proposals), SMALLEST_CELL, FINE)
        return proposals

    def _end(self) -> list[Proposal]:
        front = self._state.front
        objective = int(self._rng.integers(len(front.extent)))
        centre = front.samples.take([int(front.scaled[:, objective].argmin())])
        patch, others = Patch(self._state, centre), np.arange(len(front.extent)) != objective
        target = centre.outputs[0, : len(others)] + others * front.extent
        place, expected = patch.descend(centre.places, patch.radius, target)
        is_sharper = front.scale(expected)[objective] < -LEAST_MARGIN
        return self._propose(place, expected) if is_sharper else []

    def _bridge(self) -> list[Proposal]:
        """The least known place between points of the front. It may hold another piece."""
        state, rng = self._state, self._rng
        front, known = state.front.samples, state.archive.samples.x
        first, second = (front.take(rng.integers(front.size, size=CANDIDATES)) for _ in range(2))
        shares = rng.random((CANDIDATES, 1))
        x = first.x + shares * (second.x - first.x)
        holes = squared_distances(x - x[0], known - x[0]).min(axis=1)
        row = int(holes.argmax())
        expected = (first.outputs + shares * (second.outputs - first.outputs))[row]
        if holes[row] < FINE**2:
            return []
        return self._propose(
            Places(x, first.names).take([row]), expected[: len(state.front.extent)]
        )

    def _around(self, count: int, finest: float, coarsest: float) -> list[Proposal]:
        state, front = self._state, self._state.front
        patch = Patch(state, state.pick(), finest * (coarsest / finest) ** self._rng.random())
        is_sampled = patch.is_rough and not patch.is_at_a_limit and self._rng.random() < SAMPLING
        if is_sampled:
            candidates = state.around_elite(SCREENED * count)
        else:
            candidates = patch.breed(state.parents().places, CANDIDATES * (count + 1))
        y = patch.model.predict(candidates)
        objectives, handicaps = patch.objectives(y), patch.handicaps(candidates, y)
        leads, proposals = self._prospects(objectives), []
        for _ in range(count):
            row = int(np.nan_to_num(leads - handicaps, nan=-np.inf).argmax())
            handicaps[row], start = np.inf, candidates.take([row])
            place, expected = start, objectives[row]
            if not is_sampled:
                moved, gained = patch.descend(start, patch.radius * 0.2 ** self._rng.random())
                if not self._prospects(gained[None])[0] > LEAST_MARGIN:
                    row = int(self._rng.integers(len(y)))
                    place, expected = candidates.take([row]), objectives[row]
                elif not patch.fails(moved)[0]:
                    place, expected = moved, gained
            proposals += self._propose(place, expected)
            leads = np.minimum(
                leads, prospects(front.scale(objectives), front.scale(expected[None]))
            )
        return proposals

    def _rival(self, count: int) -> list[Proposal]:
        state, parent = self._state, self._state.pick()
        challengers = (self._challenger(parent) for _ in range(3))
        tried, centre, names = min(challengers, key=lambda each: each[0])
        if tried * self._rng.random() > FAIR_TRIAL * (state.coordinates.dim + 1):
            return self._around(count, SMALLEST_CELL, LARGEST_CELL)
        patch, target = Patch(state, centre, FINE), parent.outputs[0, : len(state.front.extent)]
        place, expected = patch.descend(Places(centre.x, names), 2 * patch.radius, target)
        proposals = self._propose(place, expected) if self._rng.random() < count * PROBING else []
        probes = patch.breed(place, count - len(proposals), renaming=0.0)
        for row, objectives in enumerate(patch.objectives(patch.model.predict(probes))):
            proposals += self._propose(probes.take([row]), objectives)
        return proposals

    def _challenger(self, parent: Samples) -> tuple[float, Samples, Array]:
        """Other names for a point of the front: how much they were tried, and their best sample.

        Points count less for names that have come near it.
        """
        state = self._state
        samples, count = state.archive.samples, len(state.front.extent)
        names = state.coordinates.rename(parent.names, 1.0, self._rng)
        own = samples.take((samples.names == names).all(axis=1))
        if not own.size:
            return 0.0, parent, names
        lags = ((own.outputs - parent.outputs)[:, :count] / state.front.extent).max(axis=1)
        best = int(np.lexsort([lags, np.maximum(own.values, INFEASIBLE)])[0])
        return own.size * float(np.sqrt(np.clip(lags[best], 0.2, 1))), own.take([best]), names

    def _repair(self, centre: Samples, repairs: int) -> list[Proposal]:
        patch = Patch(self._state, centre)
        violation = float(patch.model.violations(patch.model.predict(centre.places))[0])
        place, expected = patch.descend(centre.places, patch.model.scale * min(3 * violation, 1))
        is_worthy = self._prospects(expected[None])[0] > 0
        return self._propose(place, expected, repairs) if is_worthy else []

    def _propose(self, place: Places, expected: Array, repairs: int = 0) -> list[Proposal]:
        coordinates = self._state.coordinates
        point = coordinates.allowed(coordinates.to_box(place))[0]
        if not (np.isfinite(point).all() and self._state.archive.claim(point)):
            return []
        self._under_way[point.tobytes()] = proposal = Proposal(point, expected, repairs)
        return [proposal]

    def _prospects(self, objectives: Array) -> Array:
        """Over the front and the points under way. Without either, all are alike."""
        front, expected = self._state.front, [each.expected for each in self._under_way.values()]
        others = np.vstack([front.scaled, *(front.scale(each) for each in expected)])
        return (
            prospects(front.scale(objectives), others) if len(others) else np.ones(len(objectives))
        )
