"""The examples on real programs, against answers that are worked out on paper."""

import functools
import shutil
import subprocess

import numpy as np
import pytest
from core_helpers import assert_same
from ray_session import running_ray
from studies import EXAMPLES

from paropt.study import read_study


@pytest.fixture(scope="module")
def on_processes(tmp_path_factory):
    @functools.cache
    def run(program):
        if shutil.which(program) is None:
            pytest.skip(f"needs the program {program}")
        folder = tmp_path_factory.mktemp("example") / program
        shutil.copytree(EXAMPLES / program, folder, ignore=shutil.ignore_patterns("runs"))
        if program == "gfortran":
            subprocess.run(["gfortran", "-O2", "-o", "beam", "beam.f90"], cwd=folder, check=True)
        study = read_study(folder)
        return study, study.run(run_dir=study.default_run_dir, workers=2)

    return run


def check_filter(result):
    """With equal resistors, the Butterworth polynomial 1 + 2s + 2s^2 + s^3 has one solution."""
    c1 = min(np.roots([1, -2, 3, -3]), key=lambda root: abs(root.imag)).real
    c3 = (2 - c1) / 3
    unit = 1 / (2 * np.pi * 1e3 * result.params["R"])
    found = [result.params[name] / unit for name in ("C1", "C2", "C3")]
    np.testing.assert_allclose(found, [c1, 1 / (c1 * c3), c3], rtol=0.03)

    c1, c2, c3 = found
    s = 1j * np.logspace(-1, 1, 21)
    response = 1 / np.polyval([c1 * c2 * c3, 2 * c3 * (c1 + c2), c1 + 3 * c3, 1], s)
    miss = 20 * np.log10(abs(response)) + 10 * np.log10(1 + abs(s) ** 6)
    assert abs(miss).max() < 0.15  # dB
    assert np.sqrt(result.fun) == pytest.approx(np.sqrt(np.mean(miss**2)), abs=0.01)


def check_beam(result):
    """Each step costs a h + b / h^3, which is least at h = (3 b / a)^(1/4)."""
    a = 7.85e-6 * 250 * 30
    b = 2.0 * 4 * 5000 * 250**3 * np.array([37, 19, 7, 1]) / (2.1e5 * 30)
    best = (3 * b / a) ** 0.25
    np.testing.assert_allclose(result.x, best, rtol=0.03)
    assert result.fun == pytest.approx(sum(a * best + b / best**3), rel=5e-4)
    assert result.fun == pytest.approx(sum(a * result.x + b / result.x**3), rel=1e-7)


CHECKS = {"ngspice": check_filter, "gfortran": check_beam}


@pytest.mark.parametrize("program", CHECKS)
def test_the_answer_on_processes(on_processes, program):
    _, result = on_processes(program)
    assert result.failures == 0
    CHECKS[program](result)


@pytest.mark.ray
def test_the_same_histories_on_ray(on_processes, tmp_path):
    expected = [on_processes(program) for program in CHECKS]
    with running_ray(cpus=3) as address:
        for study, result in expected:
            run_dir = tmp_path / study.folder.name
            assert_same(study.with_flags(address=address).run(run_dir=run_dir), result)
            written = f"best/{study.tables.objective.templates[0]}"
            assert (run_dir / written).read_text() == (study.default_run_dir / written).read_text()
