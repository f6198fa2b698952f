"""The search on the model: a Latin hypercube, and then one batch after another.

For a front and under noise it goes on for the whole run. Otherwise it makes the *opening*: it has
the workers for as long as it gains much and expects more, and then hands its best point to a local
search, which finds the last digits sooner. With discrete variables it stays on after the opening.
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
"""The points of one model. More cost less of the solver's time, and each is less well chosen."""

NARROW_GROWTH, LONG_GROWTH, LARGEST_BATCH = 32, 400, 24
"""To save the solver's time, a batch grows by a point for each so many points of the run: by the
first number up to ``BATCH`` where the width is less, and by the second beyond it."""

FIRST_SAMPLE = 8
"""The model takes over when it has so many points, or two more than there are variables."""

PARENTS = 8
"""Candidates are bred from so many of the best points, or from twice as many categories."""

SIGNIFICANT, FIRST_VALUES = 1e-3, 12
"""A gain counts if it is this share of the way from the first values' median to the best value."""

PATIENCE, LONGEST_OPENING = 16, 128
"""The opening ends after so many of its points in a row have missed such a gain, or when the run
has the second number of points. By then a local search is the better use of a round."""

DARING_POINTS, LEAST_DARING = 28, 0.2
"""Beyond so many points of a front, the model's deviations count less and less, down to this share.
Otherwise the edges of each new window, where the model knows least, would get most of the
points."""

TRIALS, FAIR_TRIAL, TRIAL_DARING = 0.4, 4, 5.0
"""A front always offers small sure gains, which would keep a poorly known category from being
tried. So this share of its batches goes to one such category, and ever fewer once that has had so
many gradients' worth of points. The model's deviations then count the last number of times."""

STRETCH, STRETCHED = 4.0, 0.15
"""In this share of a front's later models its extent is taken so many times, to find distant
pieces."""

NOISY_GROWTH = 0.04
"""Under noise a model serves until the run has grown by this share, because it reads every
point."""

ZOOM, FEWEST_ZOOMED = 50.0, 6
"""Under noise, points whose outputs all differ from the best point's by so many standard deviations
tell nothing of the optimum. A window has at least the second number of points for each variable."""


class _Asked(NamedTuple):
    u: Array
    batch: Batch
    best_before: float


class Kriging:
    """Its searches are members of the portfolio, and avoid each other's points."""

    def __init__(self, run: Run) -> None:
        self._run, self._box, self._rng = run, run.box, run.rng
        self.samples, self._training = SampleSet(run.archive, run.box), Training()
        self.front = Front(run.problem.objectives)
        self.misses = 0
        """Its points since its last significant gain."""
        self._asked: list[_Asked] = []
        self._utility: Utility | None = None
        self._modelled = 0

    def update(self) -> None:
        """Brings ``samples`` and ``front`` up to date with the archive."""
        if (new := self.samples.update()).size and not self._run.problem.noisy:
            self.front.add(new)

    def parents(self) -> Samples:
        """The up-to-date front or, where that is one point or none, the best points."""
        self.update()
        return self._best(self.front, self.samples.all)

    def opening(self, run: Run, slots: Slots) -> Search[None]:
        """Below two batches' width it takes whole rounds, so that no local search starts early."""
        width = run.problem.width
        while self._review() < PATIENCE and run.archive.count < LONGEST_OPENING:
            slots.take_lead()
            if not self._submit(
                slots, min(slots.free, width if width < 2 * BATCH else BATCH), insist=False
            ):
                break
            yield None

    def search(self, run: Run, slots: Slots) -> Search[None]:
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
        """Reads what has come back. Returns ``misses``."""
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
        """Returns whether there was any point to ask for."""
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
        """The first one begins with the problem's start."""
        box, rng, archive = self._box, self._rng, self._run.archive
        strata = rng.permuted(np.tile(np.arange(size), (box.dim, 1)), axis=1).T
        points = box.spread((strata + rng.random(strata.shape)) / size, rng)
        if archive.is_new(box.problem.x0[None])[0] and not self._asked:
            points[0] = box.from_problem(box.problem.x0)
        return np.asarray(allowed(box, points))

    def _propose(self, size: int, insist: bool) -> Array:
        problem, archive, box = self._run.problem, self._run.archive, self._box
        utility, daring = self._update_model(), 1.0
        window = utility.model.window
        best = self._best(utility.front, utility.estimates) if problem.noisy else self.parents()
        parents, on_trial = np.clip(best.u, window.low, window.high), None
        if problem.objectives > 1:
            daring = min(max(DARING_POINTS / archive.count, LEAST_DARING), 1.0)
            if (on_trial := self._category_to_try(parents)) is not None:
                parents[:, box.named], daring = on_trial, TRIAL_DARING

        def is_wanted(points: Array) -> Mask:
            wanted = ~self.samples.fails(points, window.u)
            if on_trial is not None:
                wanted &= (points[:, box.named] == on_trial).all(axis=1)
            return wanted if problem.noisy else wanted & archive.is_new(box.to_problem(points))

        under_way = [u for asked in self._asked for u in asked.u[np.isnan(asked.batch.values)]]
        points = Infill(utility, is_wanted, self._rng, daring).batch(
            parents,
            np.reshape(under_way[-6 * BATCH :], (-1, box.dim)),
            size,
            insist or not len(utility.incumbents),
        )
        if problem.noisy:  # Where nothing else is worth a slot, a repeat is.
            return np.resize(points if len(points) else parents, (size, box.dim))
        return points

    def _category_to_try(self, parents: Array) -> Array | None:
        """The least tried of a few variations of the parents' categories, if a trial is due."""
        box, rng, named = self._box, self._rng, self._box.named
        if not named.any() or rng.random() > TRIALS:
            return None
        options = renamed(box, rng.choice(parents, 4), 1.0, rng)[:, named]
        tried = (self.samples.all.u[:, None, named] == options).all(axis=2).sum(axis=0)
        is_due = tried.min() * rng.random() < FAIR_TRIAL * (np.sum(~named) + 1)
        return options[tried.argmin()] if is_due else None

    def _update_model(self) -> Utility:
        problem, rng, count = self._run.problem, self._rng, self._run.archive.count
        samples = self.samples
        is_local = problem.objectives > 1 and not problem.noisy and samples.all.size > MOST_LOCAL
        is_current = count < self._modelled * (1 + NOISY_GROWTH * problem.noisy)
        if self._utility is not None and (count == self._modelled or is_current) and not is_local:
            return self._utility
        if problem.noisy:
            window = noisy_window(samples, self._utility, rng)
        elif is_local:
            focus = self.parents().u[self.front.pick(rng) if len(self.front) > 1 else 0]
            window = samples.around(focus, rng)
        else:
            window = samples.best(rng)
        stretch = STRETCH if count >= 2 * DARING_POINTS and rng.random() < STRETCHED else 1.0
        model, front = Model(window, self._training), None if problem.noisy else self.front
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
    """The smallest box that holds all points which the ``last`` model cannot tell from the best."""
    samples, box = source.all.take(rng.permutation(source.all.size)), source.box
    if last is None:
        return source.best(rng)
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
