import pickle

import numpy as np
import pytest
from core_helpers import serial
from everyday import run
from scipy.optimize import curve_fit, least_squares

import paropt
from benchmarks.fits.nist import regressions
from paropt.display import summary
from paropt.goal import Goal
from paropt.goal.fits import Loss
from paropt.result.uncertainty import _variance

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


@pytest.mark.parametrize("seed", range(6))
def test_the_errors_are_curve_fits_whatever_the_units_offsets_and_idle_limits(seed):
    rng = np.random.default_rng(seed)
    units, offset = 10.0 ** rng.integers(-9, 7, 3), rng.choice([0, 101325])
    sigma, is_absolute = rng.uniform(0.01, 0.05, 30), bool(seed % 2)
    y = 3 * np.exp(-2 * T) + 0.5 + 1.3 * sigma * rng.normal(size=30)

    def model(t, a, b, c):
        return a * np.exp(-b * t) + c

    def objective(x):
        own = x / units
        return {"r": (model(T, *own) - y) / sigma, "g": offset + own.sum()}

    best, covariance = curve_fit(model, T, y, [3, 2, 0.5], sigma, is_absolute)
    bounds = [(0, unit * 10.0 ** rng.integers(1, 8)) for unit in units]
    options = {"constraints": {"g": (None, offset + best.sum() + 0.5)}, "output": "r", "width": 8}
    result = fit(objective, bounds, x0=[2, 1, 1] * units, absolute_sigma=is_absolute, **options)
    np.testing.assert_allclose(result.covariance / np.outer(units, units), covariance, rtol=0.01)
    assert result.outputs_stderr == {"g": pytest.approx(covariance.sum() ** 0.5, rel=0.01)}
    assert result.warnings == [] and not result.active.limits["g"].any()


def test_a_small_slope_in_a_wide_range_is_not_on_its_bound():
    t = 1000 * T
    y = 0.002 * t + 1 + 0.01 * np.random.default_rng(0).normal(size=30)
    result = fit(lambda x: x[0] * t + x[1] - y, [(0, 1e4)] * 2)
    np.testing.assert_allclose(result.covariance, np.polyfit(t, y, 1, cov=True)[1], rtol=1e-3)
    assert result.warnings == [] and f"{result.stderr[0]:.3g}" in repr(result)


def test_an_active_limit_takes_away_a_direction_whatever_its_offset():
    def objective(x):
        return {"r": line(x), "g": 101325 + x.sum()}

    result = fit(objective, [(0, 5)] * 2, output="r", constraints={"g": (None, 101327.9)})
    expected = (result.fun / 29 / ((T - 1) ** 2).sum()) ** 0.5
    np.testing.assert_allclose(result.stderr, [expected] * 2, rtol=1e-3)


def test_outputs_and_formulas_have_errors_unless_the_data_leave_them_open():
    def objective(p):
        return {"r": line([p["a"] * p["k"], p["b"]]), "curve": p["a"] * p["k"] * T + p["b"]}

    formulas = {"slope": "a * k", "twice": "2 * a"}
    result = fit(objective, dict.fromkeys("abk", (0.1, 5)), output="r", formulas=formulas)
    errors, rows = result.outputs_stderr, np.vander(T, 2)
    assert (errors["slope"], errors["twice"]) == (pytest.approx(SLOPE, rel=0.01), np.inf)
    band = np.sum(rows @ COVARIANCE * rows, axis=1) ** 0.5
    np.testing.assert_allclose(errors["curve"], band, rtol=0.01)
    assert pickle.loads(pickle.dumps(result)).outputs_stderr["slope"] == errors["slope"]


def test_a_correlation_near_one_is_remarked_on():
    result = fit(lambda x: x[0] * (T + 20) + x[1] - Y, [(-99, 99)] * 2)
    assert "correlation of x0 and x1 is near" in summary(result)
    assert "is near" not in summary(fit(line, [(0, 5)] * 2))


def contaminated(seed):
    rng = np.random.default_rng(seed)
    return 2 * T + 1 + rng.normal(size=30) * np.where(rng.random(30) < 0.1, 2.0, 0.1)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_a_robust_fit_is_scipys_and_a_changed_loss_is_a_changed_goal(loss, tmp_path):
    def residuals(x):
        return x[0] * T + x[1] - contaminated(3)

    fit(residuals, [(0, 5)] * 2, max_evals=20, run_dir=tmp_path)
    with pytest.warns(paropt.ParoptWarning, match="goal has changed: the loss"):
        result = fit(residuals, [(0, 5)] * 2, loss=loss, f_scale=0.2, run_dir=tmp_path)
    peer = least_squares(residuals, [2, 1], loss=loss, f_scale=0.2)
    assert result.fun == pytest.approx(2 * peer.cost) and result.x == pytest.approx(peer.x, 1e-3)
    np.testing.assert_array_equal(result.residuals, residuals(result.x))
    np.testing.assert_array_equal(paropt.load(tmp_path).stderr, result.stderr)
    expected = _variance(result.goal, result.residuals, 28) * np.polyfit(T, Y, 1, cov="unscaled")[1]
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-3)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_robust_errors_match_the_spread_over_many_data_sets(loss, is_absolute):
    goal = Goal(loss=Loss(loss, 1.5), absolute_sigma=is_absolute)
    rows, data = np.vander(T, 2) / 0.1, np.array([contaminated(seed) for seed in range(400)]) / 0.1
    x = np.tile([2.0, 1.0], (400, 1))
    for _ in range(30):  # iteratively reweighted least squares, for all data sets at once
        residuals = x @ rows.T - data
        weighted = (goal.loss.influence(residuals)[0] / residuals)[:, None] * rows.T
        x = np.linalg.solve(weighted @ rows, weighted @ data[..., None])[..., 0]
    variances = [_variance(goal, each, 28) for each in x @ rows.T - data]
    errors = np.sqrt(np.mean(variances) * np.diag(np.linalg.inv(rows.T @ rows)))
    np.testing.assert_allclose(errors, x.std(axis=0), rtol=0.12)


def test_an_output_with_fewer_digits_than_the_residuals_has_the_right_error():
    t = np.linspace(0, 8, 40)
    y = 5 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.05, 40)

    def objective(x):
        return {
            "r": x[0] * np.exp(-x[1] * t) - y,
            "date": 1e9 + x[0],
            "printed": 1e-100 * x.round(4),
        }

    options = {"output": "r", "solver": "auto", "width": 8, "max_evals": 120}
    result = run(objective, [(0, 10), (0, 5)], paropt.least_squares, **options)
    assert result.outputs_stderr["date"] == pytest.approx(result.stderr[0], rel=0.01)
    np.testing.assert_allclose(result.outputs_stderr["printed"], 1e-100 * result.stderr, rtol=0.03)
