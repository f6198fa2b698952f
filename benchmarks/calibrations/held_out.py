"""Calibrations that played no part in tuning: rate models with closed solutions, and made-up data.

As in the published models, the variables are the decimal logarithms of rates and constants, each
within eight decades. The true values are drawn for each seed, and the data have 5 % of noise.
"""

from __future__ import annotations

import numpy as np

from paropt.protocol import Array

TIMES = np.geomspace(0.05, 50, 12)
DOSES = np.geomspace(0.03, 30, 9)


def _course(rates: Array, start: Array) -> Array:
    """Each state of a linear system by time. ``rates[i, j]`` is that from state j to state i."""
    roots, modes = np.linalg.eig(rates)
    return ((modes * np.linalg.solve(modes, start)) @ np.exp(np.outer(roots, TIMES))).real


def _chain(forward: Array, back: Array) -> Array:
    rates = np.diag(forward, -1) + np.diag(back, 1)
    return rates - np.diag(rates.sum(axis=0))


def drug(p: Array) -> Array:
    """A drug in the gut, the blood and two tissues, and its metabolite; swallowed and injected."""
    rates = np.zeros((5, 5))
    rates[[1, 2, 1, 3, 1, 4], [0, 1, 2, 1, 3, 1]] = p[:6]
    rates -= np.diag(rates.sum(axis=0) + np.array([p[6], p[7], 0, 0, p[8]]))
    return np.array([p[9:, None] * _course(rates, dose)[[1, 4]] for dose in np.eye(5)[:2]])


def channel(p: Array) -> Array:
    """An ion channel of six states, two of them open, after steps in the ligand's dose."""
    rates = (_chain(p[:5] * [dose, dose, 1, 1, 1], p[5:10]) for dose in DOSES[::2])
    return np.array([p[10:] @ _course(each, np.eye(6)[0])[[3, 4]] for each in rates])


def enzyme(p: Array) -> Array:
    """Two isoenzymes of two substrates, each inhibited by the product."""
    a, b, product = np.meshgrid(DOSES[::2], DOSES[::2], [0, 1, 10])
    return sum(
        top
        * a
        * b
        / (both * (1 + product / block) + first * b + second * a + a * b + a * a * b / excess)
        for top, both, block, first, second, excess in p.reshape(2, 6)
    )


def cascade(p: Array) -> Array:
    """The steady states of four signalling stages under an inhibitor. Two stages are measured."""
    signal, inhibitor = np.meshgrid(DOSES, [0, 1, 10])
    stages = []
    for basal, top, half, block in p.reshape(4, 4):
        signal = basal / 10 + top * signal**2 / (half**2 + signal**2) / (1 + inhibitor / block / 10)
        stages.append(signal)
    return np.array(stages[1::2])


class Synthetic:
    def __init__(self, model, dim: int, seed: int) -> None:
        rng, self._model, self.name = np.random.default_rng([seed, dim]), model, model.__name__
        self.published = rng.uniform(-1, 1, dim)
        self.lower = self.published - rng.uniform(1, 7, dim)
        self.upper = self.lower + 8
        true = model(10**self.published)
        self._sigma = 0.05 * (np.abs(true) + 0.05 * np.abs(true).max())
        self._data = true + self._sigma * rng.standard_normal(true.shape)

    def residuals(self, x: Array) -> Array:
        try:
            return ((self._model(10**x) - self._data) / self._sigma).ravel()
        except np.linalg.LinAlgError:
            return np.full(self._data.size, np.nan)


def held_out(seed: int) -> list[Synthetic]:
    models = [(drug, 11), (channel, 12), (enzyme, 12), (cascade, 16)]
    return [Synthetic(model, dim, seed) for model, dim in models]
