"""The models that the searches of fronts and choices share."""

from dataclasses import replace

import numpy as np
import pytest
from auto_driver import problem

from paropt.solvers.auto.box import Box
from paropt.solvers.auto.kriging.archive import Archive
from paropt.solvers.auto.kriging.coordinates import Coordinates, Places
from paropt.solvers.auto.kriging.model import Model
from paropt.solvers.auto.kriging.step import Descent
from paropt.solvers.auto.member import from_values

NAMED = replace(problem(3, low=0, high=4, integer=[False, False, True]), unordered=(2,))


def modelled(posed, function, points):
    coordinates = Coordinates(Box(posed))
    archive = Archive(coordinates)
    values = np.array([function(x) for x in coordinates.box.to_user(points)])
    archive.observe(points, from_values(values))
    return Model(archive, archive.samples), coordinates


def predicted(model, coordinates, points):
    return model.base[0] + model.units[0] * model.predict(coordinates.from_box(points))[:, 0]


@pytest.mark.parametrize(
    "function",
    [lambda x: np.exp(x[0] + x[1] * x[2] / 4), np.linalg.norm, lambda x: np.sin(4 * x[0]) + x[1]],
)
def test_the_derivatives_are_those_of_the_prediction(function):
    model, _ = modelled(NAMED, function, Box(NAMED).sample(np.random.default_rng(0), 40))
    x, names, step = np.array([0.1, -0.2]), np.array([1.0]), 1e-4

    def at(x):
        y = model.predict(Places(x[None], names[None]))[0]
        return y, *model.derivatives(x, names, y)

    _, jacobian, hessian = at(x)
    for i, move in enumerate(step * model.scale * np.eye(2)):
        (up, up_slopes, _), (down, down_slopes, _) = at(x + move), at(x - move)
        assert jacobian[0, i] == pytest.approx((up - down)[0] / (2 * step), rel=1e-4)
        bends = (up_slopes - down_slopes)[0] / (2 * step)
        assert hessian(np.ones(1))[i] == pytest.approx(bends, rel=1e-4)


def test_the_numbering_of_names_does_not_count():
    box, order = Box(NAMED), np.array([3, 0, 4, 1, 2])
    points = box.sample(np.random.default_rng(0), 50)
    renumbered = box.to_user(points)
    renumbered[:, 2] = order[renumbered[:, 2].astype(int)]
    renumbered = box.from_user(renumbered)

    def function(x, name):
        return np.sin(x[0] + name) + x[1] * name

    one = modelled(NAMED, lambda x: function(x, x[2]), points[:40])
    other = modelled(NAMED, lambda x: function(x, order.argsort()[int(x[2])]), renumbered[:40])
    assert predicted(*one, points[40:]) == pytest.approx(predicted(*other, renumbered[40:]))


def test_a_stencil_of_tiny_differences_gives_the_model_its_slopes():
    slopes = np.array([1.0, -2, 3, 0.5])
    points = np.vstack([np.zeros(4), 1e-8 * np.eye(4), np.full(4, 0.2)])
    model = modelled(problem(4), lambda x: slopes @ x, points)
    assert predicted(*model, 0.01 * np.eye(4)) == pytest.approx(0.1 * slopes, rel=0.05)


def test_a_catalogue_is_modelled_by_its_sizes_and_a_step_ends_on_one():
    sizes = np.array([1, 1.1, 1.2, 3, 7, 7.5, 20])
    posed = replace(problem(2, low=0, high=6, integer=[True, False]), levels={0: sizes})

    def function(x):
        return (sizes[int(x[0])] - 6.8) ** 2 + (x[1] - sizes[int(x[0])] / 2) ** 2

    points = Box(posed).sample(np.random.default_rng(0), 30)
    model, coordinates = modelled(posed, function, points)
    end = Descent(model, coordinates, coordinates.from_box(points[:1]), 1.0, np.ones(1)).run()
    assert coordinates.box.to_user(coordinates.to_box(end))[0] == pytest.approx([4, 3.5], abs=0.02)
