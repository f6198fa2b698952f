"""The search that the Gaussian process guides: a Latin hypercube, and then one batch after another.

For a front, and under noise, it goes on for the whole run. Otherwise it makes the *opening* of the
run. It then has the workers for as long as it gains much and expects more, and hands its best point
to a local search, which finds the last digits sooner. With discrete variables it stays on after the
opening.

This module decides which window of samples each model gets, and how much each batch explores.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from paropt.protocol import INFEASIBLE, Array, Search
from paropt.solvers.auto.box import Mask
from paropt.solvers.auto.known import allowed
from paropt.solvers.auto.kriging.front import Front
from paropt.solvers.auto.kriging.infill import Infill, renamed
from paropt.solvers.auto.kriging.model import Model, Training
from paropt.solvers.auto.kriging.samples import MOST_LOCAL, Samples, SampleSet, Window
from paropt.solvers.auto.kriging.utility import Utility
from paropt.solvers.auto.portfolio import Batch, Run, Slots

BATCH = 8
"""So many points are chosen on one model. A larger batch costs less of the solver's time for each
point, but its points are less well chosen."""

WIDE = 2 * BATCH
"""From this width on, a round has room for the opening and a local search side by side."""

NARROW_GROWTH, LONG_GROWTH, LARGEST_BATCH = 32, 400, 24
"""To save the solver's time, batches grow during a run, even beyond the free slots. They grow by
one point for every ``NARROW_GROWTH`` points of the run until they reach ``BATCH``, and by one more
for every ``LONG_GROWTH``."""

FIRST_SAMPLE = 8
"""The model takes over when it has so many points, or two more than there are variables."""

PARENTS = 8
"""Candidates are bred from so many of the best points. With categories, they are bred from the best
point of each of twice as many combinations."""

SIGNIFICANT, FIRST_VALUES = 1e-3, 12
"""A gain counts if it is this share of the way from the median of the first values to the best
value."""

PATIENCE, LONGEST_OPENING = 16, 128
"""The opening ends when ``PATIENCE`` of its points in a row have made no gain that counts, or when
the run has ``LONGEST_OPENING`` points. By then a local search is the better use of a round."""

EXPLORING_POINTS, LEAST_EXPLORATION = 28, 0.2
"""When a run for a front has more points than the first number, the model's deviations count less
and less, down to the second number. Otherwise most points would go to the edges of each new window,
where the model knows least."""

GLOBAL_SHARE = 0.3
"""The later models of a front are local, and would never leave the basins that they have found. So
this share of them covers the whole box instead, and its deviations count in full."""

TRIALS, FAIR_TRIAL, TRIAL_EXPLORATION = 0.4, 4, 5.0
"""A front always offers small and sure gains, which would keep a poorly known category from being
tried. So the share ``TRIALS`` of its batches goes to one such category. The share falls once that
category has had the points of ``FAIR_TRIAL`` gradients. In such a batch, the model's deviations
count ``TRIAL_EXPLORATION`` times."""

STRETCH, STRETCHED = 4.0, 0.15
"""The share ``STRETCHED`` of a front's later models takes the front to be ``STRETCH`` times as long
as it is, in order to find distant pieces of it."""

NOISY_GROWTH = 0.04
"""A model of a noisy objective reads every point, which takes time. So it is kept until the run has
grown by this share."""

ZOOM, FEWEST_ZOOMED = 50.0, 6
"""Under noise, a point whose outputs all differ from the best point's by ``ZOOM`` times the noise
tells nothing about the optimum. A window keeps at least ``FEWEST_ZOOMED`` points a variable."""


class _Asked(NamedTuple):
    """A batch that is being evaluated, and the best value at the time when it was chosen."""

    u: Array
    batch: Batch
    best_before: float


class Kriging:
    """The state that the model's searches share, so that they avoid each other's points.

    ``opening`` and ``search`` are members of the portfolio.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._box, self._rng = run, run.box, run.rng
        self.samples = SampleSet(run.archive, run.box)
        self._training, self._global_training = Training(), Training()
        self.front = Front(run.problem.objectives)
        self.misses = 0
        """The number of its points since the last gain that counted."""
        self._asked: list[_Asked] = []
        self._utility: Utility | None = None
        self._modelled = 0
        """The number of points in the archive when that utility's model was fitted."""

    def update(self) -> None:
        """Brings ``samples`` and ``front`` up to date with the archive."""
        if (new := self.samples.update()).size and not self._run.problem.noisy:
            self.front.add(new)

    def parents(self) -> Samples:
        """Returns the front as it is now, or the best points if the front has fewer than two."""
        self.update()
        return self._best(self.front, self.samples.all)

    def opening(self, run: Run, slots: Slots) -> Search[None]:
        """Unless the run is wide, this takes whole rounds, so that no local search starts early."""
        width = run.problem.width
        while self._review() < PATIENCE and run.archive.count < LONGEST_OPENING:
            slots.take_lead()
            size = min(slots.free, width if width < WIDE else BATCH)
            if not self._submit(slots, size, insist=False):
                break
            yield None

    def search(self, run: Run, slots: Slots) -> Search[None]:
        """Asks for batches until the run ends, and pauses whenever it finds no point to ask for."""
        archive = run.archive
        while True:
            slots.resign()
            self._review()
            least = min(1 + archive.count // NARROW_GROWTH, BATCH) + archive.count // LONG_GROWTH
            size = max(min(slots.free, BATCH), min(least, LARGEST_BATCH) * (least > slots.free))
            resume = archive.count + BATCH * (not self._submit(slots, size))
            yield None
            while archive.count < resume:
                yield None

    def _review(self) -> int:
        """Counts the batches that have come back as gains or misses, and returns ``misses``."""
        self.update()
        values, waiting = self.samples.all.values, []
        values = values[values < INFEASIBLE]
        spread = np.median(values[:FIRST_VALUES]) - values.min() if len(values) else 0.0
        for asked in self._asked:
            if np.isnan(least := asked.batch.values.min()):
                waiting.append(asked)
            elif least < asked.best_before - SIGNIFICANT * spread:
                self.misses = 0
            else:
                self.misses += len(asked.u)
        self._asked = waiting
        return self.misses

    def _submit(self, slots: Slots, size: int, insist: bool = True) -> bool:
        """Asks for up to ``size`` points, and returns whether it found any."""
        box, points = self._box, np.empty(0)
        count = self.samples.all.size if box.problem.noisy else self.samples.distinct()
        if count < min(box.dim + 2, FIRST_SAMPLE):
            points = self._latin_hypercube(size)
        else:
            insist |= count < 2 * (box.dim + 2)  # With so few points, the model is too sure.
            with contextlib.suppress(np.linalg.LinAlgError):
                points = self._propose(size, insist)
        if len(points):
            self._asked.append(
                _Asked(points, slots.submit(box, points), self._run.archive.best.value)
            )
        return bool(len(points))

    def _latin_hypercube(self, size: int) -> Array:
        """Draws a Latin hypercube. The first of a run includes the problem's start."""
        box, rng, archive = self._box, self._rng, self._run.archive
        strata = rng.permuted(np.tile(np.arange(size), (box.dim, 1)), axis=1).T
        points = box.spread((strata + rng.random(strata.shape)) / size, rng)
        if archive.is_new(box.problem.x0[None])[0] and not self._asked:
            points[0] = box.from_problem(box.problem.x0)
        return np.asarray(allowed(box, points))

    def _propose(self, size: int, insist: bool) -> Array:
        """Chooses a batch on the model. ``insist`` has the meaning that ``Infill`` gives it."""
        problem, archive, box = self._run.problem, self._run.archive, self._box
        utility, exploration = self._update_model(), 1.0
        window = utility.model.window
        best = self._best(utility.front, utility.estimates) if problem.noisy else self.parents()
        parents, on_trial = np.clip(best.u, window.low, window.high), None
        if problem.objectives > 1:
            if window.is_local or not self._has_local_models:
                exploration = min(max(EXPLORING_POINTS / archive.count, LEAST_EXPLORATION), 1.0)
            if (on_trial := self._category_to_try(parents)) is not None:
                parents[:, box.named], exploration = on_trial, TRIAL_EXPLORATION

        def is_wanted(points: Array) -> Mask:
            wanted = ~self.samples.fails(points, window.u)
            if on_trial is not None:
                wanted &= (points[:, box.named] == on_trial).all(axis=1)
            return wanted if problem.noisy else wanted & archive.is_new(box.to_problem(points))

        under_way = [u for asked in self._asked for u in asked.u[np.isnan(asked.batch.values)]]
        points = Infill(utility, is_wanted, self._rng, exploration).batch(
            parents,
            np.reshape(under_way[-6 * BATCH :], (-1, box.dim)),
            size,
            insist or not len(utility.incumbents),
        )
        if problem.noisy:  # Where nothing else is worth a slot, a repeat is.
            return np.resize(points if len(points) else parents, (size, box.dim))
        return points

    def _category_to_try(self, parents: Array) -> Array | None:
        """If a trial is due, returns the least tried of some variations of the parents' choices."""
        box, rng, named = self._box, self._rng, self._box.named
        if not named.any() or rng.random() > TRIALS:
            return None
        options = renamed(box, rng.choice(parents, 4), 1.0, rng)[:, named]
        tried = (self.samples.all.u[:, None, named] == options).all(axis=2).sum(axis=0)
        is_due = tried.min() * rng.random() < FAIR_TRIAL * (np.sum(~named) + 1)
        return options[tried.argmin()] if is_due else None

    @property
    def _has_local_models(self) -> bool:
        """Whether this is an exact front that has outgrown one model of all its samples."""
        problem = self._run.problem
        return problem.objectives > 1 and not problem.noisy and self.samples.all.size > MOST_LOCAL

    def _update_model(self) -> Utility:
        """Fits a new model unless the last one still serves, and returns its utility."""
        problem, rng, count = self._run.problem, self._rng, self._run.archive.count
        samples, training = self.samples, self._training
        growth = NOISY_GROWTH if problem.noisy else 0.0
        is_current = count <= self._modelled * (1 + growth) and not self._has_local_models
        if self._utility is not None and is_current:
            return self._utility
        if problem.noisy:
            window = noisy_window(samples, self._utility, rng)
        elif not self._has_local_models:
            window = samples.best(rng)
        elif rng.random() < GLOBAL_SHARE:
            window = Window(samples, samples.all.take(rng.permutation(samples.all.size)))
            training = self._global_training
        else:
            focus = self.parents().u[self.front.pick(rng) if len(self.front) > 1 else 0]
            window = samples.around(focus, rng)
        stretch = STRETCH if count >= 2 * EXPLORING_POINTS and rng.random() < STRETCHED else 1.0
        model, front = Model(window, training), None if problem.noisy else self.front
        self._utility, self._modelled = Utility(model, front, problem.replicates, stretch), count
        return self._utility

    def _best(self, front: Front, samples: Samples) -> Samples:
        if len(front) > 1:
            return front.samples
        order = np.argsort(samples.values, kind="stable")
        if self._box.named.any() and samples.size:
            firsts = np.unique(samples.u[order][:, self._box.named], axis=0, return_index=True)[1]
            return samples.take(order[np.sort(firsts)[: 2 * PARENTS]])
        return samples.take(order[:PARENTS])


def noisy_window(source: SampleSet, last: Utility | None, rng: np.random.Generator) -> Window:
    """Returns the window for a noisy objective, around the best point of the ``last`` model.

    It is the smallest box that holds all points whose outputs are within ``ZOOM`` times the noise
    of that point's. The steep outskirts of a function would otherwise dominate the model.
    """
    if last is None:
        return source.best(rng)
    samples, box = source.all.take(rng.permutation(source.all.size)), source.box
    model, window = last.model, last.model.window
    row = int(last.estimates.values.argmin())
    focus, noise = window.u[row], model.noise(window.u[[row]])
    noise, head = model.deviations(noise)[0], source.head
    own = (samples.u == focus).all(axis=1).argmax()
    gaps = np.abs(samples.outputs - samples.outputs[own])
    is_alike = np.linalg.norm(gaps[:, :head], axis=1) < ZOOM * np.linalg.norm(noise[: window.head])
    is_alike |= samples.values < samples.values[own]
    is_alike |= (gaps[:, head + window.limits] < ZOOM * noise[window.head :]).any(axis=1)
    nearest = np.argsort(np.abs(samples.u - focus)[:, ~box.named].sum(axis=1), kind="stable")
    is_alike[nearest[: FEWEST_ZOOMED * (box.dim + 2)]] = True
    alike = samples.u[is_alike | (box.problem.objectives > 1)]
    is_inside = (alike.min(axis=0) <= samples.u) & (samples.u <= alike.max(axis=0)) | box.named
    rows = np.flatnonzero(is_inside.all(axis=1))
    rows = np.append(nearest[0], rows[rows != nearest[0]])
    return Window(source, samples.take(rows), is_local=len(rows) < 0.9 * samples.size)
