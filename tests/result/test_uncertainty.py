import numpy as np
import pytest
from core_helpers import serial

import paropt
from benchmarks.fits.nist import regressions

T = np.linspace(0, 1, 30)
Y = 2 * T + 1 + 0.01 * np.sin(50 * T)
COVARIANCE = np.polyfit(T, Y, 1, cov=True)[1]
SLOPE, OFFSET = np.sqrt(np.diag(COVARIANCE))


def fit(residuals, bounds, **options):
    return serial(
        residuals, bounds, paropt.least_squares, **{"width": 4, "max_evals": 120} | options
    )


def line(x):
    return x[0] * T + x[1] - Y


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_errors_are_nists_certified_ones():
    wrong = []
    for name, problem in regressions().items():
        anywhere = [(None, None)] * len(problem.certified)
        result = fit(problem.residuals, anywhere, x0=problem.certified * 1.002, width=8)
        if result.stderr is None or not np.allclose(result.stderr, problem.stderr, 0.01, 0):
            wrong.append(name)
    assert set(wrong) <= {"Lanczos1"}  # its residuals are the rounding of floats


@pytest.mark.parametrize("solver", ["auto", "cmaes"])
def test_the_covariance_is_in_the_users_units_with_any_solver_and_from_a_folder(solver, tmp_path):
    def named(p):
        return {"misfit": line([p["a"] * 1e9, p["b"]]), "other": 1.0}

    bounds = {"a": paropt.Real(1e-10, 1e-8, log=True), "fixed": (3, 3), "b": (0, 5)}
    result = fit(named, bounds, output="misfit", solver=solver, max_evals=400, run_dir=tmp_path)
    assert result.fun == pytest.approx((result.residuals**2).sum())
    expected = COVARIANCE * np.outer([1e-9, 1], [1e-9, 1])
    np.testing.assert_allclose(result.covariance[::2, ::2], expected, rtol=1e-3)
    assert result.stderr[1] == 0
    np.testing.assert_array_equal(paropt.load(tmp_path).stderr, result.stderr)


@pytest.mark.parametrize(
    ("residuals", "bounds", "expected"),
    [
        (line, [(0, 5)] * 3, [SLOPE, OFFSET, np.inf]),
        (lambda x: line([x[0] * x[2], x[1]]), [(0.1, 5)] * 3, [np.inf, OFFSET, np.inf]),
        (lambda x: line([x[0] + x[2], x[1]]), [(0, 5), (0, 5), (1.9, 5)], [np.inf, OFFSET, np.inf]),
        (lambda x: np.round(x[0] * T + x[1], 5) - Y, [(0, 5)] * 2, [SLOPE, OFFSET]),
        (line, [(0, 1.5), (0, 5)], [np.nan, np.std(Y - 1.5 * T, ddof=1) / 30**0.5]),
        (line, [paropt.Integer(0, 5), (0, 5)], [np.nan, np.std(Y - 2 * T, ddof=1) / 30**0.5]),
        (lambda x: x - 1, [(0, 5)] * 2, [np.inf, np.inf]),
    ],
    ids=["unused", "product", "sum", "rounded", "bound", "integer", "no freedom"],
)
def test_no_variable_gets_a_false_error(residuals, bounds, expected):
    result = fit(residuals, bounds)
    np.testing.assert_allclose(result.stderr, expected, rtol=0.01)
    names = np.array(list(result.variables))
    assert result.uncertainty.undetermined == names[np.isinf(expected)].tolist()
    assert result.uncertainty.held == names[np.isnan(expected)].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_points_along_a_level_valley_do_not_mislead(seed):
    start = np.random.default_rng(seed).uniform(0.1, 5, 3)
    result = fit(lambda x: line([x[0] * x[2], x[1]]), [(0.1, 5)] * 3, x0=start, width=8, seed=seed)
    np.testing.assert_allclose(result.stderr, [np.inf, OFFSET, np.inf], rtol=0.01)


def test_an_equality_takes_away_a_direction():
    result = fit(line, [(0, 5)] * 2, constraints={"type": "eq", "fun": lambda x: x.sum() - 3})
    expected = (result.fun / 29 / ((T - 1) ** 2).sum()) ** 0.5
    np.testing.assert_allclose(result.stderr, [expected] * 2, rtol=1e-3)


@pytest.mark.parametrize("budget", [1, 3, 4])
def test_there_are_none_from_too_few_points_or_away_from_the_minimum(budget):
    result = fit(lambda x: np.exp(x[0] * T) + x[1] - Y, [(0, 9)] * 2, max_evals=budget)
    assert result.stderr is None and result.covariance is None and len(result.residuals) == 30


def test_a_long_vector_costs_under_11_bytes_a_number_and_may_leave_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("paropt.result.outputs._MOST_IN_MEMORY", 50_000)
    t = np.linspace(0, 1, 10_000)
    y = 2 * t + 1 + 0.01 * np.sin(5000 * t)
    result = fit(lambda x: x[0] * t + x[1] - y, [(0, 5)] * 2, max_evals=40, run_dir=tmp_path)
    assert (tmp_path / "journal.jsonl").stat().st_size < 11 * 10_000 * 40
    np.testing.assert_allclose(result.covariance, np.polyfit(t, y, 1, cov=True)[1], rtol=1e-3)
    expected = result.history.x[:, :1] * t + result.history.x[:, 1:] - y
    np.testing.assert_array_equal(paropt.load(tmp_path).history.outputs["residuals"], expected)
