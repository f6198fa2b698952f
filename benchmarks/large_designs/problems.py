"""Designs with about a hundred sizes, many limits, an infeasible start and a linear mass."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from benchmarks.designs.problems import Design
from paropt.protocol import Array


@dataclass(frozen=True, eq=False)
class LargeDesign(Design):
    """A design whose objective is a mass. It starts at the centre, and its limits are exact."""

    best: float = np.nan
    """The least mass is not known beforehand. ``reference`` stands in for it."""

    @property
    def start(self) -> Array:
        return (self.lower + self.upper) / 2

    def errors(self, outputs: Array) -> Array:
        """The masses themselves, since finding the least takes longer than a trial."""
        return np.where((outputs[:, 1:] <= 0).all(axis=1), outputs[:, 0], np.inf)

    @cached_property
    def reference(self) -> float:
        """The mass that SLSQP reaches in 150 iterations."""
        sides, unit = self.upper - self.lower, self.outputs(self.start[None])[0, 0] / 100
        last: dict[bytes, Array] = {}

        def rows(u: Array) -> Array:
            return self.outputs(self.lower + sides * np.atleast_2d(u))

        def slopes(u: Array) -> Array:
            if u.tobytes() not in last:
                last.clear()
                last[u.tobytes()] = (rows(u + 1e-7 * np.eye(len(u))) - rows(u)).T / 1e-7
            return last[u.tobytes()]

        found = optimize.minimize(
            lambda u: rows(u)[0, 0] / unit,
            np.full(len(sides), 0.5),
            jac=lambda u: slopes(u)[0] / unit,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints={
                "type": "ineq",
                "fun": lambda u: -rows(u)[0, 1:],
                "jac": lambda u: -slopes(u)[1:],
            },
            options={"maxiter": 150, "ftol": 1e-5},
        )
        return found.fun * unit if rows(found.x)[0, 1:].max() < 1e-4 else np.inf


def wavy(dim: int, limits: int, seed: int) -> LargeDesign:
    """A linear mass of gauges in [0, 1], under limits that are a trend plus a Gaussian process.

    Each limit depends on all gauges, but mostly on a few. The process is a sum of random waves.
    """
    rng, waves = np.random.default_rng([seed, dim]), 40
    masses = rng.lognormal(0, 0.8, dim)
    weights = rng.lognormal(0, 1.5, (limits, dim))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    trends = weights * rng.normal(-0.7, 1, weights.shape)
    frequencies = 4 * weights[:, None] * rng.standard_normal((limits, waves, dim))
    phases = rng.uniform(0, 2 * np.pi, (limits, waves))

    def responses(x: Array) -> Array:
        angles = (x @ frequencies.reshape(-1, dim).T).reshape(len(x), limits, waves) + phases
        return x @ trends.T + 0.12 * np.cos(angles).sum(axis=2) * (2 / waves) ** 0.5

    # A design that somebody has built holds, with a margin that differs from limit to limit.
    allowed = responses(rng.uniform(0.2, 0.9, (1, dim))) + rng.exponential(0.1, limits)

    def outputs(x: Array) -> Array:
        return np.column_stack([(1 + x) @ masses, responses(x) - allowed])

    return LargeDesign(f"wavy {dim} x {limits}", outputs, np.zeros(dim), np.ones(dim))


def tower(storeys: int, seed: int) -> LargeDesign:
    """A space truss of 18 bars a storey under three loads, with limits on stresses and sway."""
    rng = np.random.default_rng([seed, storeys])
    corners = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    taper = np.linspace(1, rng.uniform(0.4, 1), storeys + 1)
    nodes = np.array([[*(width * xy), z] for z, width in enumerate(taper) for xy in corners])
    one = [(i, 4 + (i + turn) % 4) for i in range(4) for turn in (-1, 0, 1)]
    one += itertools.combinations(range(4, 8), 2)
    first, second = np.concatenate([np.array(one) + 4 * storey for storey in range(storeys)]).T
    along, bars = nodes[second] - nodes[first], np.arange(len(first))
    lengths, strains = np.linalg.norm(along, axis=1), np.zeros((len(first), len(nodes), 3))
    strains[bars, second] = along / lengths[:, None] ** 2
    strains[bars, first] = -strains[bars, second]
    strains = strains[:, 4:].reshape(len(bars), -1)
    loads = rng.normal(size=(strains.shape[1], 3)) * (rng.random((strains.shape[1], 3)) < 0.2)
    loads[-12:] += rng.normal(size=(12, 3))

    def responses(areas: Array) -> tuple[Array, Array]:
        moves = np.linalg.solve(strains.T * (areas * lengths) @ strains, loads)
        return (strains @ moves).ravel(), moves[-12:].ravel()

    lower, upper = np.full(len(bars), 0.1), np.full(len(bars), 10.0)
    stress, sway = (0.85 * np.abs(each).max() for each in responses((lower + upper) / 2))

    def row(areas: Array) -> Array:
        stresses, sways = responses(areas)
        ratios = np.append(stresses / stress, sways / sway)
        return np.concatenate([[areas @ lengths], ratios - 1, -ratios - 1])

    return LargeDesign(
        f"tower of {len(bars)} bars", lambda x: np.array([*map(row, x)]), lower, upper
    )


def family(seed: int) -> list[LargeDesign]:
    return [wavy(124, 68, seed), wavy(80, 100, seed), tower(4, seed), tower(7, seed)]


def held_out(seed: int) -> list[LargeDesign]:
    """Other sizes and other draws, which played no part in tuning."""
    return [wavy(100, 30, seed + 1000), wavy(180, 90, seed + 1000), tower(11, seed + 1000)]
