"""What the summary, the JSON, the export, the report and the warnings say about noise."""

import json

import numpy as np
import pytest
from everyday import command
from noisy import BOX, bowl, design, dice, insisting, noisy, noisy_design
from studies import shell

import paropt
from paropt.display import as_json, summary
from paropt.display.standard_errors import with_error


def warns_of_noise(result):
    return any("noisy=True" in text for text in result.warnings)


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_run_without_noisy_warns_of_its_lucky_draw(seed, cache):
    result = noisy(noisy=False, solver="auto", cache=cache, seed=seed, max_evals=200)
    assert warns_of_noise(result) and (result.replicates, result.fun_stderr) == (0, None)


def test_noise_in_a_limited_output_counts_only_near_its_limit():
    options = {"noisy": False, "cache": False, "solver": insisting(2.1)}
    assert warns_of_noise(noisy_design(**options))
    assert not warns_of_noise(noisy_design(constraints={"delay": (None, 20)}, **options))


@pytest.mark.parametrize(
    ("objective", "bounds"),
    [
        (lambda x: np.sqrt(abs(x - 0.3)).sum(), BOX),
        (lambda x: (x**2 - 10 * np.cos(2 * np.pi * x)).sum(), BOX),
        (lambda x: x[0] + x[1] ** 2 + 5 * (x[0] < 0.3), BOX),
        (lambda x: float(np.float32(((x - 0.3) ** 2).sum() + 1)) - 1, BOX),
        (lambda x: (np.log(x / 1e-9 + 1e-9) ** 2).sum(), [(0, 1)] * 2),
        (lambda x: 10 + (x**2).sum() + 1e-7 * dice().normal(), BOX),
    ],
    ids=["cusp", "ripples", "cliff", "single precision", "badly scaled", "slight noise"],
)
def test_roughness_is_not_taken_for_noise(objective, bounds):
    for solver in ("auto", "pscdm"):
        result = noisy(objective, bounds, noisy=False, solver=solver, max_evals=200)
        assert not warns_of_noise(result)


def test_an_objective_that_ignores_the_seed():
    assert "gave the same" in noisy(lambda x: x[0] ** 2).warnings[-1]


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [(10.0837, 0.263, "10.08 ± 0.26"), (3e8, 2e5, "3e+08 ± 2e+05"), (0, 1, "0 ± 1"), (2, 0, "2")],
)
def test_a_mean_has_the_digits_that_its_error_allows(mean, stderr, text):
    assert with_error(mean, stderr) == text


def test_a_confirmed_design_in_every_form(tmp_path):
    result = noisy_design(run_dir=tmp_path, solver=insisting(3))
    mean, stderr = result.outputs["delay"], result.outputs_stderr["delay"]
    shown = command("show", tmp_path).out
    assert "16 confirming runs" in shown and with_error(mean, stderr) in shown and "holds" in shown
    told = json.loads(command("show", tmp_path, "--json").out)
    assert (told["replicates"], told["outputs_stderr"]) == (16, {"cost": 0, "delay": stderr})
    assert told["intervals"]["delay"][0] < mean < told["intervals"]["delay"][1] < 2
    table = result.to_dataframe()
    assert table.delay[table.replicate].mean() == pytest.approx(mean)
    assert table.fun_mean.dropna().tolist() == [3]
    assert command("report", tmp_path).code == 0
    assert with_error(mean, stderr) in (tmp_path / "report.html").read_text()


def test_a_mean_inside_its_limit_is_not_enough():
    def close(x, case):
        return {"cost": 1.0, "delay": 1.9 * case + (paropt.current_evaluation().id % 4 > 1) - 0.5}

    cases = {"night": 0, "day": 1}
    result = noisy_design(close, solver=insisting(2), cases=cases, output="cost.day", max_evals=96)
    assert result.outputs["delay.day"] == pytest.approx(1.9) and result.status == "infeasible"
    assert "95 % confidence" in result.message
    assert "in the case day" in summary(result) and "NOT CONFIRMED" in summary(result)


def test_a_stopped_front_says_that_its_values_are_estimates(tmp_path):
    options = {"output": ["cost", "delay"], "solver": "auto", "run_dir": tmp_path}
    result = noisy_design(design, callback=lambda so_far: so_far.nfev >= 24, **options)
    assert "model's estimates" in summary(result) and "No run has confirmed" in summary(result)
    assert all(point["outputs"]["delay"] < 2 for point in as_json(result)["front"]) and result.front
    assert command("report", tmp_path).code == 0
    assert "estimates of the means" in (tmp_path / "report.html").read_text()


def test_the_best_folder_is_that_of_a_confirming_run(tmp_path):
    program = shell("echo {{x}} > x; echo $(({{evaluation.seed}} % 100))")
    result = noisy(program, {"x": (0, 1)}, run_dir=tmp_path, max_evals=12)
    assert float((tmp_path / "best/x").read_text()) == pytest.approx(result.x[0])


def test_a_callback_sees_an_estimate():
    seen = []
    noisy(bowl, callback=lambda so_far: seen.append((so_far.replicates, so_far.fun_stderr)))
    assert seen[0][0] == 0 and all(stderr > 0 for _, stderr in seen)
