"""Tries the names of which a model expects most, once the other variables have followed them on it.

The names share the model's curvature, so a few points tell where a new one has its minimum, and
what each name does carries over to combinations that were never tried.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.choices.standings import Entry, Standings
from paropt.solvers.auto.kriging.archive import Samples
from paropt.solvers.auto.kriging.coordinates import Places
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.kriging.step import Descent
from paropt.solvers.auto.member import Quorum

BATCH = 8
"""The points of one model. More cost less of the solver's time, and each is less well informed."""

MOST_POINTS, MOST_SLOPES = 140, 30
"""In a model, whose time grows with their cube."""

LEADERS, NEIGHBOURS, FOLLOWED, PROBES = 12, 40, 8, 8
"""For each batch: the best combinations, variations of them, how many of all these are minimized
on the model, and the random points beside each of those."""

OPTIMISM = 2.0
"""In standard deviations. More gives poor names a longer trial."""

MUTANTS = 60
"""In each of two generations. The best quarter become candidates."""

REACH = 0.3
"""How far a combination's minimum may move on one model."""

PRICE = 3.0
"""Of a violation, where it and the objective are both in units of their typical change."""

SAME, SETTLED = 0.01, 1e-4
"""No point is taken this near to another of its batch, or with so little doubt left."""

FAVOUR = 0.15
"""With each place in the standings, a combination's points enter a model so much more slowly."""


class Scouting:
    def __init__(self, standings: Standings, rng: np.random.Generator) -> None:
        self._standings, self._rng = standings, rng
        self._coordinates, self._archive = standings.coordinates, standings.archive
        self._under_way: dict[bytes, Array] = {}

    def search(self) -> Search[None]:
        shared, archive = self._standings.shared, self._archive
        while True:
            count = min(max(shared.room, BATCH // 2), BATCH)
            points = self._propose(count)
            points = points[[archive.claim(point) for point in points]]
            if len(points):
                yield from self._evaluate(points)
                shared.resign()
            else:
                pause = archive.count + 4 * BATCH
                while archive.count < pause:
                    yield None

    def _evaluate(self, points: Array) -> Search[None]:
        def arrive(row: int, *_: object) -> None:
            self._under_way.pop(points[row].tobytes(), None)

        self._under_way |= {point.tobytes(): point for point in points}
        _, late = yield Quorum(points, share=0.0, on_late=arrive)
        for row in np.flatnonzero(~late).tolist():
            arrive(row)

    def _propose(self, count: int) -> Array:
        coordinates, samples = self._coordinates, self._archive.samples
        is_early = not samples.size or (~samples.is_difference).sum() < 2 * coordinates.box.dim
        if not is_early:
            try:
                model = Model(self._archive, chosen := _chosen(samples))
                return coordinates.allowed(
                    self._select(model, self._candidates(model, chosen), count)
                )
            except np.linalg.LinAlgError:
                pass
        return coordinates.allowed(coordinates.box.sample(self._rng, count))

    def _field(self) -> list[Entry]:
        """The leaders, and variations in one name or two, mostly of the very best."""
        standings, coordinates, rng = self._standings, self._coordinates, self._rng
        leaders = standings.best(LEADERS)
        parents = [leaders[int(len(leaders) * u**3)] for u in rng.random(NEIGHBOURS)]
        names = coordinates.rename(np.array([parent.names for parent in parents]), 1.0, rng)
        names = coordinates.rename(names, 0.3, rng)
        others = map(standings.entry, names, (parent.x for parent in parents))
        return list(dict.fromkeys([*leaders, *others]))

    def _candidates(self, model: Model, samples: Samples) -> Places:
        coordinates, rng, entries = self._coordinates, self._rng, self._field()
        order = np.argsort(self._hopes(model, _places(entries))[0], kind="stable")
        half = FOLLOWED // 2
        followed = np.append(order[:half], rng.permutation(order[half:])[:half])
        for entry in (entries[row] for row in followed):
            start = _places([entry])
            best = Places(entry.x[None], start.names)
            if entry.value < INFEASIBLE and model.predict(best)[0, 0] < model.predict(start)[0, 0]:
                start = best
            entry.guess = Descent(model, coordinates, start, REACH, np.ones(1)).run().x[0]
        places = _places(entries)
        probes = places.take(np.repeat(followed, PROBES * max(1, FOLLOWED // len(followed))))
        lengths = np.maximum(0.2 * 0.05 ** rng.random((len(probes.x), 1)), coordinates.step / 2)
        x = probes.x + lengths * rng.standard_normal(probes.x.shape)
        return coordinates.snap(
            Places.join([places, Places(x, probes.names), *self._mutants(model, samples)])
        )

    def _mutants(self, model: Model, samples: Samples) -> list[Places]:
        """Good points with some variables moved, in two generations."""
        coordinates, rng = self._coordinates, self._rng
        parents = samples.take(np.argsort(samples.values, kind="stable")).places
        kept = []
        for _ in range(2):
            x, names = parents.take((len(parents.x) * rng.random(MUTANTS) ** 4).astype(int))
            lengths = np.maximum(0.4 * 0.05 ** rng.random((MUTANTS, 1)), 0.8 * coordinates.step)
            moves = rng.random(x.shape) < rng.uniform(0.2, 1, (MUTANTS, 1))
            x += moves * lengths * rng.standard_normal(x.shape)
            mutants = coordinates.snap(Places(x, names))
            parents = mutants.take(np.argsort(self._hopes(model, mutants)[0], kind="stable"))
            kept.append(parents.take(slice(MUTANTS // 4)))
        return kept

    def _hopes(self, model: Model, places: Places) -> tuple[Array, Array, Array]:
        """Each place's lower confidence bound, with the mean and the covariance behind it."""
        y, covariance = model.predict(places), model.covariance(places)
        mean = model.warped(y[:, 0]) + PRICE * model.violations(y)
        mean = np.nan_to_num(mean, nan=math.inf)
        return mean - OPTIMISM * _deviations(covariance), mean, covariance

    def _select(self, model: Model, candidates: Places, count: int) -> Array:
        """Each point that is chosen or under way takes away the doubt that it will settle."""
        coordinates, waiting = self._coordinates, list(self._under_way.values())[-8 * BATCH :]
        points = np.vstack([*waiting, coordinates.to_box(candidates)])
        places = coordinates.from_box(points)
        _, mean, covariance = self._hopes(model, places)
        mean[self._archive.fails(places, self._archive.samples.places)] = math.inf
        rows: list[int] = []
        for turn in range(len(waiting) + count):
            deviations = _deviations(covariance)
            optimism = OPTIMISM * self._rng.random()
            hopes = np.where(deviations > SETTLED, mean - optimism * deviations, math.inf)
            row = turn if turn < len(waiting) else int(hopes.argmin())
            if turn >= len(waiting) and hopes[row] < math.inf:
                rows.append(row)
            if deviations[row] > SETTLED:
                covariance -= np.outer(covariance[row], covariance[row]) / covariance[row, row]
            near = np.abs(points - points[row]).max(axis=1) < SAME
            mean[near] = math.inf
        return points[rows]


def _places(entries: list[Entry]) -> Places:
    x = [entry.x if entry.guess is None else entry.guess for entry in entries]
    return Places(np.array(x), np.array([entry.names for entry in entries]))


def _deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(covariance.diagonal(), 0))


def _chosen(samples: Samples) -> Samples:
    """The best point, and then in turn each combination's best, second best, and so on."""
    samples = samples.take(np.argsort(samples.values, kind="stable"))
    is_difference = samples.is_difference
    is_difference[0] = False
    plain, slopes = np.flatnonzero(~is_difference), np.flatnonzero(is_difference)
    plain = plain[_in_turn(samples.names[plain])[:MOST_POINTS]]
    slopes = slopes[_in_turn(samples.names[slopes])[:MOST_SLOPES]]
    return samples.take(np.append(plain, slopes))


def _in_turn(names: Array) -> NDArray[np.intp]:
    """The better a combination, the more turns it has."""
    seen: dict[bytes, list[int]] = {}
    priorities = []
    for row in names + 0.0:
        tally = seen.setdefault(row.tobytes(), [len(seen), 0])
        tally[1] += 1
        priorities.append(tally[1] * (1 + FAVOUR * tally[0]))
    return np.argsort(priorities, kind="stable")
