"""The run whose memory is measured. A fresh process must be able to import it."""

import sys

import numpy as np

import paropt


def powell(x):
    a, b, c, d = (x[:, i::4] for i in range(4))
    return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum(axis=1)


def peak_memory(dim, budget):
    import resource

    x0 = np.tile([3.0, -1, 0, 1], dim // 4)
    options = {"x0": x0, "max_evals": budget, "vectorized": True, "backend": "serial"}
    result = paropt.minimize(powell, [(-4, 5)] * dim, solver="gcdvsbi", **options)
    history = result.history
    for first in range(0, result.nfev, 50_000):
        rows = slice(first, first + 100)
        np.testing.assert_allclose(powell(history.x[rows]), history.fun[rows], rtol=1e-9)
    unit = 1 if sys.platform == "darwin" else 1024
    return result.nfev, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
