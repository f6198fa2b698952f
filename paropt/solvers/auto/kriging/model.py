"""The Gaussian-process model of all outputs. It fits a warp and a kernel to each output.

**Samples.** A model is fitted to a ``Window`` of the archive, which has a limited number of
samples. So the time of a fit does not grow in a long run.

**Warps.** A *warp* is a monotonic transformation of an output, here a shifted logarithm. It lets
the model follow an output that spans orders of magnitude. The model's normal distributions are
those of the warped, or *latent*, values (Snelson, Rasmussen and Ghahramani, 2003).

**Kernels.** Each of the first few outputs has its own kernel. If there are more outputs, each takes
the kernel under which it is likeliest, and a kernel is trained on all the outputs that took it.

**Noise.** A random output is not warped, because the goal is about its mean. Every point of the
window counts, with the samples as the inducing points of a sparse process (Snelson and Ghahramani,
2005). The noise at a point is estimated from the residuals of its neighbours, so it may differ from
place to place.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from paropt.protocol import Array
from paropt.solvers.auto.box import Indices
from paropt.solvers.auto.kriging.process import (
    JITTER,
    Inputs,
    Kernel,
    Prior,
    Process,
    Rprop,
    inverse_of_triangle,
)
from paropt.solvers.auto.kriging.samples import Window

MOST_KERNELS = 4
"""The model's time grows in proportion to the number of its kernels."""

FIRST_TRAINING, LATER_TRAINING, RETRAINING_GROWTH = 16, 4, 1.6
"""The steps of training for a kernel that starts from the prior, and for one that starts from the
last model's kernel. Training starts from the prior again when the number of samples has grown by
``RETRAINING_GROWTH``, because the first few samples may have misled it."""

POLES_BELOW, POLES_ABOVE = (1.0, 0.1, 0.01), (1.0, 0.1)
"""A warp's pole may lie below the least value or above the largest, by these shares of that value's
distance from the median."""

WARP_COST = 1.0
"""A warp is taken only if it raises the log likelihood by more than this."""

MOST_GROWTH = 30.0
"""The exponent that undoes a warp is cut off here, so that no prediction overflows."""

NEIGHBOURS, SHRINKAGE = 12, 3.0
"""The noise at a point is the mean over ``NEIGHBOURS`` nearby points. The noise of the whole window
enters that mean with the weight of ``SHRINKAGE`` more points."""

MEDIAN_SQUARE = 0.455
"""The median of a standard normal variable's square."""


@dataclass(eq=False)
class Training:
    """The state of the training, which one model hands on to the next."""

    thetas: dict[int, Array] = field(default_factory=dict)
    """The hyperparameters θ of each kernel, by the kernel's number."""

    kernel_of: dict[int, int] = field(default_factory=dict)
    """The number of each output's kernel, by the output's entry in ``Window.columns``."""

    restarted_at: int = 0
    """The number of samples when training last started from the prior."""


def _warp(y: Array, rates: Array) -> Array:
    """Returns ``log(1 + rate * y) / rate`` in each column, which is ``y`` itself at the rate 0.

    The logarithm has its *pole* at ``y = -1 / rate``. From there on, the result is infinite.
    """
    logarithm = np.log1p(np.maximum(rates * y, -1))
    return np.where(rates == 0, y, logarithm / np.where(rates == 0, 1.0, rates))


def _unwarp(z: Array, rates: Array) -> Array:
    """Inverts ``_warp``."""
    grown = np.expm1(np.minimum(rates * z, MOST_GROWTH))
    return np.where(rates == 0, z, grown / np.where(rates == 0, 1.0, rates))


def _candidate_rates(y: Array, zero: Array) -> Array:
    """Returns a row of rates for each warp that is worth trying. The first row does not warp.

    Each column of ``y`` has the median 0. ``zero`` is where the user's 0 lies on that scale. A pole
    there gives the plain logarithm of a positive output.
    """
    low, high = np.minimum(y.min(axis=0), -1e-3), np.maximum(y.max(axis=0), 1e-3)
    poles = []
    for end, shares in ((low, POLES_BELOW), (high, POLES_ABOVE)):
        # A pole beside a value that several samples share would seem to explain them all.
        is_shared = np.sum(np.abs(y - end) < 1e-9, axis=0) > 1
        poles += [end * (1 + np.where(is_shared, shares[0], share)) for share in shares]
    poles += [np.where(zero < low * (1 + 1e-4), zero, poles[0])]
    return np.vstack([0 * low, -1 / np.array(poles)])


class Prediction(NamedTuple):
    """The normal distributions of the latent values, with a row for each point."""

    mean: Array
    deviation: Array


class Model:
    """The model of a window's outputs. It continues the ``training``, and updates it in place.

    The constructor raises ``LinAlgError`` if no kernel fits.
    """

    def __init__(self, window: Window, training: Training) -> None:
        self.window, self.box = window, window.box
        self._is_noisy, outputs = self.box.problem.noisy, window.outputs
        self._base = np.median(outputs, axis=0)
        self._units = _nonzero_medians(np.abs(outputs - self._base))
        y = (outputs - self._base) / self._units
        rates = _candidate_rates(y, -self._base / self._units)
        processes, kernel_of, self._rates = self._train(
            y, rates[:1] if self._is_noisy else rates, training
        )
        z = _warp(y, self._rates)
        groups = [(processes[k], np.flatnonzero(kernel_of == k)) for k in np.unique(kernel_of)]
        if self._is_noisy:
            all_inputs, nearest = self._inputs(window.u), window.neighbours(None, NEIGHBOURS)
            self._posteriors = [_sparse(*group, z, all_inputs, nearest) for group in groups]
        else:
            self._posteriors = [_exact(*group, z) for group in groups]
        self.lower, self.upper = (
            self.latent(np.append(np.zeros(window.head), side))[window.head :]
            for side in (window.lower, window.upper)
        )
        """The limits, as latent values."""

    def latent(self, outputs: Array) -> Array:
        """Converts outputs to latent values. ``outputs`` may hold only the first columns."""
        first = slice(outputs.shape[-1])
        y = (outputs - self._base[first]) / self._units[first]
        return _warp(y, self._rates[first])

    def outputs(self, latent: Array) -> Array:
        """Converts latent values, or only their first columns, to the user's units."""
        first = slice(latent.shape[-1])
        return self._base[first] + self._units[first] * _unwarp(latent, self._rates[first])

    def deviations(self, latent: Array) -> Array:
        """Converts latent standard deviations to the user's units, for outputs without a warp."""
        return self.outputs(latent) - self.outputs(0 * latent)

    def mean(self, points: Array) -> Array:
        """Returns the means of the latent values. It is cheaper than ``predict``."""
        inputs, mean = self._inputs(points), np.empty((len(points), len(self._base)))
        for each in self._posteriors:
            mean[:, each.columns] = each.kernel(inputs, each.inputs) @ each.weights
        return mean

    def predict(self, points: Array) -> Prediction:
        inputs = self._inputs(points)
        mean, deviation = np.empty((2, len(points), len(self._base)))
        for each in self._posteriors:
            cross = each.kernel(inputs, each.inputs)
            mean[:, each.columns] = cross @ each.weights
            deviation[:, each.columns] = np.outer(each.deviations(inputs, cross), each.sizes)
        return Prediction(mean, deviation)

    def draw(self, points: Array, count: int, rng: np.random.Generator) -> Array:
        """Draws the latent values at all points jointly, and returns their offsets from the mean.

        The shape is ``(count, points, outputs)``. The second half of the draws mirrors the first,
        which makes averages over them more exact.
        """
        inputs = self._inputs(points)
        normal = rng.standard_normal((len(self._base), len(points), count // 2))
        for each in self._posteriors:
            normal[each.columns] = each.sizes[:, None, None] * (
                each.factor(inputs) @ normal[each.columns]
            )
        return np.concatenate([normal, -normal], axis=2).T

    def covariance(self, points: Array) -> Array:
        """Returns the covariance matrix of the points' latent values, in a model of one output."""
        (posterior,) = self._posteriors
        factor = posterior.sizes[0] * posterior.factor(self._inputs(points))
        return np.asarray(factor @ factor.T)

    def noise(self, points: Array, neighbours: int = NEIGHBOURS) -> Array:
        """Returns the standard deviation of one evaluation's latent values, in a noisy problem."""
        noise = np.zeros((len(points), len(self._base)))
        nearest = self.window.neighbours(points, neighbours)
        for each in self._posteriors:
            variances = each.kernel.noise * _smoothed(each.residuals, nearest)
            noise[:, each.columns] = np.outer(np.sqrt(variances), each.sizes)
        return noise

    def _inputs(self, points: Array) -> Inputs:
        return Inputs.of(self.window.framed(points), self.box.named)

    def _train(
        self, y: Array, rates: Array, training: Training
    ) -> tuple[dict[int, Process], Indices, Array]:
        """Trains the kernels, and chooses a kernel and one of the candidate warps for each output.

        Returns the process of each kernel, and each output's kernel number and warp rate.
        """
        window, count = self.window, self.window.samples
        inputs, columns = self._inputs(window.u[:count]), window.columns.tolist()
        prior = Prior(inputs, self._is_noisy)
        latent = _warp(y[:count, None, :], rates)  # The axes are samples, warps and outputs.
        # The warp's Jacobian makes the likelihoods of different warps comparable.
        costs = np.sum(rates * latent, axis=0) + WARP_COST * (rates != 0)
        if count >= RETRAINING_GROWTH * training.restarted_at:
            training.thetas, training.kernel_of, training.restarted_at = {}, {}, count
        # The first objectives begin with kernels of their own. The other outputs share the rest.
        own = min(self.box.problem.objectives, MOST_KERNELS - 1)
        kernel_of = np.array(
            [
                training.kernel_of.get(column, i if i < own else own + i % (MOST_KERNELS - own))
                for i, column in enumerate(columns)
            ]
        )

        def misfits(process: Process, which: Indices | slice) -> Array:
            """Returns the negative log likelihood of these outputs, with a row for each warp."""
            part = latent[:, :, which]
            plain = process.negative_log_likelihoods(part.reshape(count, -1))
            return plain.reshape(part.shape[1:]) + costs[:, which]

        processes = {}
        for kernel in np.unique(kernel_of).tolist():
            which = np.flatnonzero(kernel_of == kernel)
            descent = Rprop(training.thetas.get(kernel, prior.mode))
            for _ in range(LATER_TRAINING if kernel in training.thetas else FIRST_TRAINING):
                process = Process(Kernel(descent.theta, inputs), inputs)
                values = latent[:, misfits(process, which).argmin(axis=0), which]
                descent.step(process.gradient(values) + prior.gradient(descent.theta))
            training.thetas[kernel] = descent.theta
            processes[kernel] = Process(Kernel(descent.theta, inputs), inputs)
        table = np.array([misfits(process, slice(None)) for process in processes.values()])
        kernels = np.array([*processes])
        if len(columns) > len(kernels):
            kernel_of = kernels[table.min(axis=1).argmin(axis=0)]
        training.kernel_of |= zip(columns, kernel_of.tolist(), strict=True)
        every = np.arange(len(columns))
        best_warps = table[np.searchsorted(kernels, kernel_of), :, every].argmin(axis=1)
        return processes, kernel_of, rates[best_warps, every]


class _Posterior(NamedTuple):
    """The posterior distribution of the outputs in ``columns``, which share a kernel.

    Let k hold the covariances between a point and each of the samples. The mean at that point is
    then ``k @ weights``, and the variance is the prior's less ``|k @ explained|²``.
    """

    kernel: Kernel
    inputs: Inputs
    columns: Indices
    weights: Array
    explained: Array
    sizes: Array
    """Each output's standard deviation, relative to the kernel's."""

    nugget: float = 0.0
    """In an exact output, the variance of the detail that is too fine for the kernel."""

    residuals: Array = np.empty(0)
    """In a random output, each point's squared residual, relative to the kernel's noise."""

    def deviations(self, inputs: Inputs, cross: Array) -> Array:
        """Returns the standard deviations. ``cross`` holds the covariances with the samples."""
        prior, explained = self.kernel.variances(inputs), cross @ self.explained
        return np.sqrt(
            np.maximum(prior - np.einsum("ij,ij->i", explained, explained), 0) + self.nugget
        )

    def factor(self, inputs: Inputs) -> Array:
        """Returns the Cholesky factor of the posterior covariance matrix of the inputs."""
        prior = self.kernel(inputs, inputs)
        explained = self.kernel(inputs, self.inputs) @ self.explained
        covariance, jitter = prior - explained @ explained.T, 1e-13 * prior.diagonal().max()
        jitter += self.nugget + 1e-9 * abs(covariance.diagonal().max())
        for _ in range(6):
            try:
                return np.linalg.cholesky(covariance + jitter * np.eye(len(prior)))
            except np.linalg.LinAlgError:
                jitter *= 30
        raise np.linalg.LinAlgError


def _exact(process: Process, columns: Indices, z: Array) -> _Posterior:
    """Returns the posterior of exact outputs, from the latent values ``z`` of the samples."""
    white, kernel, explained = (
        process.whitening @ z[:, columns],
        process.kernel,
        process.whitening.T,
    )
    sizes = np.sqrt(np.mean(white**2, axis=0))
    return _Posterior(
        kernel, process.inputs, columns, explained @ white, explained, sizes, kernel.noise
    )


def _sparse(
    process: Process, columns: Indices, z: Array, all_inputs: Inputs, nearest: Indices
) -> _Posterior:
    """Returns the posterior of random outputs, from the latent values ``z`` of the whole window.

    The values at the samples are whitened into independent weights with a standard normal prior. A
    Bayesian linear regression then fits those weights to all points. ``nearest`` holds each point's
    neighbours.
    """
    kernel, inputs, z = process.kernel, process.inputs, z[:, columns]
    sizes = np.sqrt(np.mean((process.whitening @ z[: len(inputs)]) ** 2, axis=0)) + 1e-150
    basis = Process(kernel, inputs, noise_share=1e-3).whitening.T
    features = kernel(all_inputs, inputs) @ basis
    variances = kernel.variances(all_inputs)
    # Without the floor, an output that is not random leaves no positive definite matrix below.
    unexplained = np.maximum(variances - np.sum(features**2, axis=1), JITTER * variances.max())
    noise, identity = np.full(len(z), kernel.noise), np.eye(len(inputs))
    # The first pass assumes the same noise everywhere. Its residuals give the second pass's noise.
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
    explained = basis @ (axes * np.sqrt(np.maximum(shares, 0)))
    return _Posterior(kernel, inputs, columns, basis @ weights, explained, sizes, 0.0, residuals)


def _smoothed(residuals: Array, nearest: Indices) -> Array:
    """Averages the squared residuals of each row of neighbours, with ``SHRINKAGE``."""
    sums = residuals[nearest].sum(axis=1) + SHRINKAGE * np.median(residuals) / MEDIAN_SQUARE
    return sums / (nearest.shape[1] + SHRINKAGE) + 1e-6


def _nonzero_medians(sizes: Array) -> Array:
    """Returns the median of each column without its zeros, or 1 if the column is all 0."""
    zeros, ordered = (sizes == 0).sum(axis=0), np.sort(sizes, axis=0)
    middle = np.minimum((zeros + len(sizes)) // 2, len(sizes) - 1)
    medians = ordered[middle, np.arange(sizes.shape[1])]
    return np.where(medians > 0, medians, 1.0)
