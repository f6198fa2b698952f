"""Fits, through ``least_squares``."""

import tracemalloc

import numpy as np
import pytest
from auto_driver import QUIET

import paropt
from benchmarks.designs.trial import rounded
from benchmarks.fits.nist import regressions

pytestmark = pytest.mark.usefixtures("seed")

NIST = regressions()
TIMES = np.linspace(0, 10, 60)


def fit(residuals, bounds, rounds, width=8, **options):
    options = QUIET | options
    return paropt.least_squares(residuals, bounds, width=width, max_evals=rounds * width, **options)


def fit_nist(name, rounds, width=8, spoil=lambda y: y, start=0, **options):
    case = NIST[name]
    bounds, x0 = [(None, None)] * len(case.certified), case.starts[start]
    return fit(lambda b: spoil(case.model(b)) - case.y, bounds, rounds, width, x0=x0, **options)


@pytest.mark.parametrize(
    ("name", "width", "rounds"),
    [("Rat43", 1, 80), ("Gauss3", 4, 28), ("Bennett5", 8, 24), ("Thurber", 32, 16)],
)
def test_the_certified_values_and_errors_are_found(name, width, rounds):
    result, case = fit_nist(name, rounds, width, start=1), NIST[name]
    assert result.success
    assert result.fun == pytest.approx(case.sum_of_squares, rel=1e-8)
    assert np.sort(result.stderr) == pytest.approx(np.sort(case.stderr), rel=0.01)


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda y: rounded(y, 4), 1e-3),
        (lambda y: rounded(y * np.pi, 6) / np.pi, 1e-5),
        (lambda y, rng=np.random.default_rng(0): y * rng.normal(1, 1e-8, len(y)), 1e-6),  # noqa: B008
        (lambda y, rng=np.random.default_rng(0): y * rng.normal(1, 1e-4, len(y)), 1e-2),  # noqa: B008
    ],
    ids=["four digits", "weighted digits", "slight noise", "noise"],
)
def test_spoilt_models(spoil, error):
    result, case = fit_nist("Rat42", 20, spoil=spoil), NIST["Rat42"]
    assert np.sum(case.residuals(result.x) ** 2) < case.sum_of_squares * (1 + 3 * error)


def wave(b, times=TIMES):
    return b[0] * np.exp(-b[1] * times) * np.cos(b[2] * times)


def test_further_starts_escape_a_wrong_frequency():
    data, bounds = wave([2, 0.1, 7.3]), [(0, 5), (0, 2), (0, 15)]
    result = fit(lambda b: wave(b) - data, bounds, 150, x0=[1, 0.2, 2], target=1e-12)
    assert result.x == pytest.approx([2, 0.1, 7.3])


def test_an_integer_exponent():
    def pulse(b):
        return b[0] * TIMES ** b[1] * np.exp(-b[2] * TIMES)

    bounds = [(0, 10), paropt.Integer(1, 12), (0, 5)]
    result = fit(lambda b: pulse(b) - pulse([3, 4, 1.5]), bounds, 40, target=1e-12)
    assert result.x == pytest.approx([3, 4, 1.5])


def test_a_limit_and_a_bound_hold_in_a_fit():
    def outputs(b):
        return {"misfit": b - [3, 4, -1], "size": b[0] ** 2 + b[1] ** 2}

    result = fit(outputs, [(0, 9)] * 3, 16, output="misfit", constraints={"size": (None, 1)})
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8, 0], abs=1e-4)


def test_many_residuals_take_little_memory():
    times = np.linspace(0, 10, 100_000)
    data = wave([2, 0.3, 2], times)
    tracemalloc.start()
    result = fit(lambda b: wave(b, times) - data, [(1, 3), (0, 1), (1.7, 2.2)], 12, 4, target=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x == pytest.approx([2, 0.3, 2])
    assert peak < 250e6
