"""The one model of all outputs: which samples it has, and a kernel and a warp for each output.

**Samples.** While the archive is small, the model has all of it. Later it has a fixed number of
samples from a *window*, the points nearest to a focus, so its time does not grow.

**Warps.** An output that spans orders of magnitude is modelled by a logarithm. The model's normal
distributions are those of the warped, or *latent*, values (Snelson, Rasmussen and Ghahramani,
2003).

**Kernels.** Each of the first few outputs has its own. If there are more outputs, each takes the
kernel under which it is likeliest, and a kernel is trained on all that took it.

**Noise.** A random output is not warped, because the goal is about its mean. Every point of the
window counts, through the samples as inducing points (Snelson and Ghahramani, 2005). Its noise is
estimated from the residuals of its neighbours, so it may differ from place to place.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Indices
from paropt.solvers.auto.kriging.process import (
    JITTER,
    Kernel,
    Places,
    Prior,
    Process,
    Rprop,
    inverse_of_triangle,
)
from paropt.solvers.auto.kriging.samples import Window

MOST_KERNELS = 4
"""The model's time is in proportion."""

FIRST_TRAINING, LATER_TRAINING, AFRESH = 16, 4, 1.6
"""Steps of training from the prior, and from the last model's kernel. Training begins afresh when
the samples have grown by the last factor, because the first few may have misled it."""

POLES_BELOW, POLES_ABOVE = (1.0, 0.1, 0.01), (1.0, 0.1)
"""Where a warp's logarithm may have its pole: beyond the extreme value, by these shares of that
value's distance from the median."""

WARP_COST = 1.0
"""A warp is taken only if it raises the log likelihood by more than this."""

MOST_GROWTH = 30.0
"""An exponential is cut off here, so that no prediction overflows."""

NEIGHBOURS, SHRINKAGE = 12, 3.0
"""The noise at a point is the mean over so many neighbours, and over so many with the overall
one."""

MEDIAN_SQUARE = 0.455
"""The median of a standard normal variable's square."""


@dataclass(eq=False)
class Training:
    """What one model hands on to the next."""

    logs: dict[int, Array] = field(default_factory=dict)
    """Of each kernel."""

    kernel_of: dict[int, int] = field(default_factory=dict)
    """By column of the outputs."""

    fresh_at: int = 0


class Warp(NamedTuple):
    """For each column, ``log(1 + rate * y) / rate``, which is ``y`` itself at the rate 0."""

    rate: Array

    @classmethod
    def candidates(cls, y: Array, zero: Array) -> Warp:
        """A row of rates for each kind. The median of ``y`` is 0, and ``zero`` is the user's 0."""
        low, high = np.minimum(y.min(axis=0), -1e-3), np.maximum(y.max(axis=0), 1e-3)
        poles = []
        for end, shares in ((low, POLES_BELOW), (high, POLES_ABOVE)):
            # A pole beside a value that several samples share would seem to explain them all.
            is_shared = np.sum(np.abs(y - end) < 1e-9, axis=0) > 1
            poles += [end * (1 + np.where(is_shared, shares[0], share)) for share in shares]
        poles += [np.where(zero < low * (1 + 1e-4), zero, poles[0])]
        return cls(np.vstack([0 * low, -1 / np.array(poles)]))

    def forward(self, y: Array) -> Array:
        """Beyond the pole it is infinite."""
        logarithm = np.log1p(np.maximum(self.rate * y, -1))
        return np.where(self.rate == 0, y, logarithm / self._divisor)

    def backward(self, z: Array) -> Array:
        grown = np.expm1(np.minimum(self.rate * z, MOST_GROWTH))
        return np.where(self.rate == 0, z, grown / self._divisor)

    @property
    def _divisor(self) -> Array:
        return np.where(self.rate == 0, 1.0, self.rate)


class Prediction(NamedTuple):
    """Of the latent values, a row for each point."""

    mean: Array
    deviation: Array


class Model:
    """Raises ``LinAlgError`` if no kernel fits."""

    def __init__(self, window: Window, training: Training) -> None:
        self.window, self.box = window, window.box
        self._is_noisy, outputs = self.box.problem.noisy, window.outputs
        self._base = np.median(outputs, axis=0)
        self._units = _typical(np.abs(outputs - self._base))
        y = (outputs - self._base) / self._units
        warps = Warp.candidates(y, -self._base / self._units)
        warps = Warp(warps.rate[:1]) if self._is_noisy else warps
        self._warp = Warp(np.zeros(y.shape[1]))
        self._posteriors = self._train(y, warps, training)
        self.lower, self.upper = (
            self.latent(np.append(np.zeros(window.head), side))[window.head :]
            for side in (window.lower, window.upper)
        )
        """The limits, as latent values."""

    def latent(self, outputs: Array) -> Array:
        """``outputs`` may hold only the first columns."""
        first = slice(outputs.shape[-1])
        y = (outputs - self._base[first]) / self._units[first]
        return Warp(self._warp.rate[first]).forward(y)

    def outputs(self, latent: Array) -> Array:
        """In the user's units. ``latent`` may hold only the first columns."""
        first = slice(latent.shape[-1])
        return self._base[first] + self._units[first] * Warp(self._warp.rate[first]).backward(
            latent
        )

    def deviations(self, latent: Array) -> Array:
        """Latent standard deviations in the user's units. It holds for outputs without a warp."""
        return self.outputs(latent) - self.outputs(0 * latent)

    def mean(self, points: Array) -> Array:
        places, mean = self._places(points), np.empty((len(points), len(self._base)))
        for each in self._posteriors:
            mean[:, each.columns] = each.kernel(places, each.places) @ each.weights
        return mean

    def predict(self, points: Array) -> Prediction:
        places, (mean, deviation) = (
            self._places(points),
            np.empty((2, len(points), len(self._base))),
        )
        for each in self._posteriors:
            across = each.kernel(places, each.places)
            mean[:, each.columns] = across @ each.weights
            deviation[:, each.columns] = np.outer(each.deviations(places, across), each.sizes)
        return Prediction(mean, deviation)

    def draw(self, points: Array, count: int, rng: np.random.Generator) -> Array:
        """Joint draws of the deviations from the mean: ``(count, points, outputs)``."""
        places, normal = (
            self._places(points),
            rng.standard_normal((len(self._base), len(points), count // 2)),
        )
        for each in self._posteriors:
            normal[each.columns] = each.sizes[:, None, None] * (
                each.factor(places) @ normal[each.columns]
            )
        normal = np.concatenate([normal, -normal], axis=2)
        return normal.T

    def noise(self, points: Array, neighbours: int = NEIGHBOURS) -> Array:
        """Under noise: the standard deviation of one evaluation's latent values."""
        noise = np.zeros((len(points), len(self._base)))
        nearest = self.window.neighbours(points, neighbours)
        for each in self._posteriors:
            variances = each.kernel.noise * _smoothed(each.residuals, nearest)
            noise[:, each.columns] = np.outer(np.sqrt(variances), each.sizes)
        return noise

    def _places(self, points: Array) -> Places:
        return Places.of(self.window.framed(points), self.box.named)

    def _train(self, y: Array, warps: Warp, training: Training) -> list[_Posterior]:
        window, count = self.window, self.window.samples
        places, columns = self._places(window.u[:count]), window.columns.tolist()
        prior, noise = Prior(places, self._is_noisy), np.ones(count)
        latent = warps.forward(y[:count, None, :])
        # The warp's Jacobian makes the likelihoods of different warps comparable.
        costs = np.sum(warps.rate * latent, axis=0) + WARP_COST * (warps.rate != 0)
        if count >= AFRESH * training.fresh_at:
            training.logs, training.kernel_of, training.fresh_at = {}, {}, count
        own = min(self.box.problem.objectives, MOST_KERNELS - 1)
        kernel_of = np.array(
            [
                training.kernel_of.get(column, i if i < own else own + i % (MOST_KERNELS - own))
                for i, column in enumerate(columns)
            ]
        )

        def misfits(process: Process, which: Indices | slice) -> Array:
            part = latent[:, :, which]
            return (
                process.misfits(part.reshape(count, -1)).reshape(part.shape[1:]) + costs[:, which]
            )

        processes = {}
        for kernel in np.unique(kernel_of).tolist():
            which = np.flatnonzero(kernel_of == kernel)
            descent = Rprop(training.logs.get(kernel, prior.mode))
            for _ in range(LATER_TRAINING if kernel in training.logs else FIRST_TRAINING):
                process = Process(Kernel(descent.logs, places), places, noise)
                values = latent[:, misfits(process, which).argmin(axis=0), which]
                descent.step(process.gradient(values) + prior.gradient(descent.logs))
            training.logs[kernel] = descent.logs
            processes[kernel] = Process(Kernel(descent.logs, places), places, noise)
        table = np.array([misfits(process, slice(None)) for process in processes.values()])
        kernels = np.array([*processes])
        if len(columns) > len(kernels):
            kernel_of = kernels[table.min(axis=1).argmin(axis=0)]
        training.kernel_of |= zip(columns, kernel_of.tolist(), strict=True)
        every = np.arange(len(columns))
        kinds = table[np.searchsorted(kernels, kernel_of), :, every].argmin(axis=1)
        self._warp = Warp(warps.rate[kinds, every])
        z, groups = self._warp.forward(y), np.unique(kernel_of).tolist()
        if not self._is_noisy:
            return [_exact(processes[k], every[kernel_of == k], z) for k in groups]
        everywhere, nearest = self._places(window.u), window.neighbours(None, NEIGHBOURS)
        return [
            _sparse(processes[k], every[kernel_of == k], z, everywhere, nearest) for k in groups
        ]


class _Posterior(NamedTuple):
    """Of the outputs that share a kernel. With k the covariances between a point and the samples,
    the mean is ``k @ weights``, and the variance is ``|k @ known|²`` less than the prior's."""

    kernel: Kernel
    places: Places
    columns: Indices
    weights: Array
    known: Array
    sizes: Array
    """Each output's standard deviation, relative to the kernel's."""

    ripples: float = 0.0
    """The variance that no sample tells of, in an output that is not random."""

    residuals: Array = np.empty(0)
    """In a random output, each point's squared residual, relative to the kernel's noise."""

    def deviations(self, places: Places, across: Array) -> Array:
        prior, known = self.kernel.variances(places), across @ self.known
        return np.sqrt(np.maximum(prior - np.einsum("ij,ij->i", known, known), 0) + self.ripples)

    def factor(self, places: Places) -> Array:
        """Of the covariance matrix between the places."""
        prior, known = self.kernel(places, places), self.kernel(places, self.places) @ self.known
        covariance, jitter = prior - known @ known.T, 1e-13 * prior.diagonal().max()
        jitter += self.ripples + 1e-9 * abs(covariance.diagonal().max())
        for _ in range(6):
            try:
                return np.linalg.cholesky(covariance + jitter * np.eye(len(prior)))
            except np.linalg.LinAlgError:
                jitter *= 30
        raise np.linalg.LinAlgError


def _exact(process: Process, columns: Indices, z: Array) -> _Posterior:
    white, kernel, known = process.whitening @ z[:, columns], process.kernel, process.whitening.T
    sizes = np.sqrt(np.mean(white**2, axis=0))
    return _Posterior(kernel, process.places, columns, known @ white, known, sizes, kernel.noise)


def _sparse(
    process: Process, columns: Indices, z: Array, everywhere: Places, nearest: Indices
) -> _Posterior:
    """With every point. The samples' values become independent weights with a normal prior."""
    kernel, places, z = process.kernel, process.places, z[:, columns]
    sizes = np.sqrt(np.mean((process.whitening @ z[: len(places)]) ** 2, axis=0)) + 1e-150
    basis = Process(kernel, places, np.full(len(places), 1e-3)).whitening.T
    features = kernel(everywhere, places) @ basis
    variances = kernel.variances(everywhere)
    # Without the floor, an output that is not random leaves no positive definite matrix below.
    unexplained = np.maximum(variances - np.sum(features**2, axis=1), JITTER * variances.max())
    noise, identity = np.full(len(z), kernel.noise), np.eye(len(places))
    for is_last in (False, True):
        weighted = features / (noise + unexplained)[:, None]
        root = inverse_of_triangle(np.linalg.cholesky(identity + weighted.T @ features))
        covariance = root.T @ root
        weights = covariance @ (weighted.T @ z)
        if not is_last:
            squares = np.mean(((z - features @ weights) / sizes) ** 2, axis=1)
            leverages = np.sum((features @ covariance) * weighted, axis=1)
            residuals = squares / kernel.noise + leverages
            noise = kernel.noise * _smoothed(residuals, nearest)
    shares, axes = np.linalg.eigh(identity - covariance)
    known = basis @ (axes * np.sqrt(np.maximum(shares, 0)))
    return _Posterior(kernel, places, columns, basis @ weights, known, sizes, 0.0, residuals)


def _smoothed(residuals: Array, nearest: Indices) -> Array:
    sums = residuals[nearest].sum(axis=1) + SHRINKAGE * np.median(residuals) / MEDIAN_SQUARE
    return sums / (nearest.shape[1] + SHRINKAGE) + 1e-6


def _typical(sizes: Array) -> Array:
    """Each column's median without its zeros, or 1."""
    zeros, ordered = (sizes == 0).sum(axis=0), np.sort(sizes, axis=0)
    middle = np.minimum((zeros + len(sizes)) // 2, len(sizes) - 1)
    medians = ordered[middle, np.arange(sizes.shape[1])]
    return np.where(medians > 0, medians, 1.0)
