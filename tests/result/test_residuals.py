"""The forms in which residuals come, and the checks on them."""

import numpy as np
import pytest
from everyday import run, scatter

import paropt
from paropt.goal import Fit, Goal
from paropt.result.residual_checks import ResidualChecks
from paropt.result.slopes import Jacobian
from paropt.solvers.auto import Auto

T = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).normal(size=60)
Y = 5 * np.exp(-0.5 * T) + 0.05 * NOISE


def fit(residuals, bounds=((0, 10), (0, 3)), **options):
    defaults = {"solver": "auto", "width": 8, "max_evals": 120}
    return run(residuals, bounds, paropt.least_squares, **defaults | options)


def decay(x, t=T):
    return x[0] * np.exp(-x[1] * t)


def findings(t, y, sigma=None):
    """The words of the warnings on a cubic, fitted without a run."""
    rows = np.vander(t, 4)
    x = np.linalg.lstsq(rows, y, rcond=None)[0]
    goal = Goal(least_squares=True, fits=(Fit("y", y, sigma),))
    jacobian = Jacobian(rows / (sigma or 1), None, 0.0, None, None)
    texts = ResidualChecks(goal, {"y": rows @ x}, x, jacobian).warnings
    return [word for word in ("outlier", "pattern", "sigma") for text in texts if word in text]


@pytest.mark.parametrize("noise", ["normal", "uniform", "relative", "counts"])
def test_good_fits_raise_under_two_false_alarms_in_a_hundred(noise):
    alarms = 0
    for seed in range(250):
        rng = np.random.default_rng(seed)
        t = np.linspace(0, 10, rng.integers(14, 80))
        true = 5 + t**3
        y = {
            "normal": true + rng.normal(size=len(t)),
            "uniform": true + rng.uniform(-1.7, 1.7, len(t)),
            "relative": true * rng.normal(1, 0.03, len(t)),
            "counts": rng.poisson(true) * 1.0,
        }[noise]
        alarms += bool(findings(t, y, 1.0 if noise in ("normal", "uniform") else None))
    assert alarms < 5


def findings_near(model, x, t, y):
    """The same for a model that is linearized at ``x``, where the data may repeat abscissae."""
    slopes = np.transpose([model(x + 1e-9j * axis, t).imag / 1e-9 for axis in np.eye(len(x))])
    fitted = model(x, t) + slopes @ np.linalg.lstsq(slopes, y - model(x, t), rcond=None)[0]
    places, rows = np.unique(t, return_index=True)
    goal = Goal(least_squares=True, fits=(Fit("y", y, None, "t", t),))
    outputs, jacobian = {"y": fitted[rows], "t": places}, Jacobian(slopes, None, 0.0, None, None)
    texts = ResidualChecks(goal, outputs, x, jacobian).warnings
    return [word for word in ("outlier", "pattern") for text in texts if word in text]


def peak(x, t):
    return x[0] * np.exp(-(((t - x[1]) / x[2]) ** 2)) + x[3]


@pytest.mark.parametrize("kind", ["sharp peak of counts", "replicates", "relative replicates"])
def test_uneven_noise_and_replicates_raise_under_two_false_alarms_in_a_hundred(kind):
    alarms = 0
    for rng in map(np.random.default_rng, range(150)):
        if "peak" in kind:
            x, t = np.array([3000, 5, 0.28, 3]), np.linspace(0, 10, rng.integers(44, 100))
            alarms += bool(findings_near(peak, x, t, rng.poisson(peak(x, t)) * 1.0))
        else:
            x, t = np.array([5, 0.5]), np.tile(np.linspace(0, 10, rng.integers(4, 12)), 3)
            noise = rng.normal(0, 0.05, len(t)) * (decay(x, t) if "relative" in kind else 1)
            alarms += bool(findings_near(decay, x, t, decay(x, t) + noise))
    assert alarms < 3


@pytest.mark.parametrize("order", ["C", "F"], ids=["blocks", "alternating"])
@pytest.mark.parametrize("curves", [[(4, 0.5), (6, 0.5)], [(5, 0.35), (5, 0.5), (5, 0.7)]])
def test_pooled_curves_of_few_points_show_a_pattern(curves, order):
    t = np.linspace(0, 6, 12 // len(curves))
    y = np.ravel([decay(x, t) for x in curves], order) + 0.03 * NOISE[:12]
    everywhere = np.ravel([t] * len(curves), order)
    assert findings_near(decay, np.array([5, 0.5]), everywhere, y) == ["pattern"]


def spoilt(rows, value):
    y = NOISE.copy()
    y[rows] = value
    return y


@pytest.mark.parametrize(
    ("t", "y", "sigma", "expected"),
    [
        (T, spoilt(17, 12), 1.0, ["outlier"]),
        (T, spoilt(slice(20, 26), -99), 1.0, ["outlier"]),
        (T, spoilt(59, 9.9e37), None, ["outlier"]),
        (T, NOISE, 0.2, ["sigma"]),
        (np.tile(T[::3], 3), NOISE + np.repeat([0, 4, 8], 20), None, ["pattern"]),
        (np.repeat(T[::3], 3), NOISE + np.tile([0, 4, 8], 20), None, ["pattern"]),
        (T, NOISE + 5 * np.sin(4.4 * T), 1.0, ["pattern", "sigma"]),
        (T, (T + 1) ** 3 + 1e-4 * np.sin(T), None, []),
        (T[:8], spoilt(3, 99)[:8], 1.0, []),
    ],
    ids=["one", "run", "huge", "sigma", "blocks", "alternate", "sine", "exact", "few"],
)
def test_each_fault_has_its_word(t, y, sigma, expected):
    assert findings(t, y, sigma) == expected


@pytest.mark.parametrize("value", [-99, 9.9e37])
def test_an_outlier_is_named_by_the_users_index_and_the_program_is_not_blamed(value):
    y = np.ma.masked_array(Y.copy(), T < 1)
    y[17] = value
    result = fit(lambda x: decay(x) - y)
    text, *others = [text for text in result.warnings if "on a bound" not in text]
    assert [other[:18] for other in others] == ["Nothing was fitted"] * (value > 0)
    assert result.success == (value < 0)
    assert "an outlier among the 54 residuals: residuals[17] =" in text and text in repr(result)


@pytest.mark.parametrize("seed", range(3))
def test_a_sine_is_right_or_shows_a_pattern(seed):
    y = np.sin(4.4 * T + 1) + 0.05 * NOISE
    bounds = [(0, 3), (0.1, 15), (-4, 4)]
    result = fit(lambda x: x[0] * np.sin(x[1] * T + x[2]) - y, bounds, seed=seed, stall=5)
    assert (abs(result.x[1] - 4.4) > 0.05) == any("pattern" in text for text in result.warnings)


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_fit_is_a_success_only_at_its_minimum(is_centred):
    years, y = 1980 + 4 * T, (T - 5) ** 3 + NOISE
    result = fit(
        lambda x: np.polyval(x, years - 2000 * is_centred) - y,
        [(-1e8, 1e8)] * 4,
        solver=Auto(tolerance=1e-6),
    )
    is_least = result.fun < 1.001 * np.polyfit(T, y, 3, full=True)[1][0]
    assert result.success == is_least >= is_centred
    assert any("stopped short" in text for text in result.warnings) != is_least


def test_a_minimum_at_which_a_slope_vanishes_is_not_refuted():
    assert fit(
        lambda x: decay([2 * np.sin(x[0]), x[1]]) - Y, [(0, 3), (0, 5)], max_evals=250
    ).success


def test_exact_data_raise_no_alarm():
    assert fit(lambda x: decay(x) - decay([5, 0.5])).warnings == []


GAPS = np.where(np.isin(np.arange(60), [3, 17]), np.nan, Y)


@pytest.mark.parametrize("form", ["masked", "list", "complex", "cases", "vectorized"])
def test_every_form_of_residuals_gives_the_same_fit_also_from_its_folder(form, tmp_path):
    def masked(x):
        return decay(x) - np.ma.masked_invalid(GAPS)

    objective, options = {
        "masked": (masked, {}),
        "list": (lambda x: [masked(x)[:10], masked(x)[10:]], {}),
        "complex": (lambda x: masked(x).compressed().view(complex), {}),
        "cases": (lambda x, rows: masked(x)[rows], {"cases": [slice(10), slice(10, 60)]}),
        "vectorized": (lambda x: np.ma.array([*map(masked, x)]), {"vectorized": True}),
    }[form]
    result = fit(objective, run_dir=tmp_path, max_evals=160, **options)
    plain = fit(lambda x: masked(x).compressed(), max_evals=80)
    for each in (result, paropt.load(tmp_path)):
        assert len(each.residuals) == 58
        np.testing.assert_allclose([each.x, each.stderr], [plain.x, plain.stderr], rtol=1e-3)


def test_gaps_that_are_nan_stop_the_run_early_and_are_named():
    with pytest.raises(paropt.RunError, match=r"residuals\[3\], residuals\[17\].*mask") as caught:
        fit(lambda x: decay(x) - GAPS, max_evals=1000)
    assert caught.value.result.nfev <= 24


def test_a_fit_that_is_always_nan_does_not_spend_a_large_budget():
    with pytest.raises(paropt.RunError, match="400 of 400"):
        fit(lambda x: Y * np.nan, solver=scatter, max_evals=5000)


def test_a_loss_is_checked():
    with pytest.raises(paropt.InputError, match="Did you mean 'huber'"):
        fit(decay, loss="hubert")
    with pytest.raises(paropt.InputError, match="f_scale is 0"):
        fit(decay, loss="huber", f_scale=0)
    with pytest.raises(paropt.InputError, match="loss is for a fit"):
        run(loss="huber")
