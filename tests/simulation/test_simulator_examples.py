"""The examples on real programs, against answers that are worked out on paper."""

import functools
import shutil
import subprocess

import numpy as np
import pytest
from core_helpers import assert_same
from ray_session import running_ray
from studies import EXAMPLES

import paropt
from paropt.study import read_study

PROGRAMS = {"ngspice": "ngspice", "gfortran": "gfortran", "calculix": "ccx", "nec2c": "nec2c"}
PROGRAMS |= {"calculix/two_loads.toml": "ccx", "diode": "ngspice", "sumo": "sumo"}
SHORTER = {
    "ngspice": {},
    "gfortran": {"max_evals": 100},
    "calculix": {"max_evals": 360, "target": 5300},
    "nec2c": {"max_evals": 24},
    "calculix/two_loads.toml": {"max_evals": 720, "target": 6500},
    "diode": {"target": 36},
    "sumo": {"max_evals": 80},
}


@pytest.fixture(scope="module")
def on_processes(tmp_path_factory):
    @functools.cache
    def run(example):
        if shutil.which(PROGRAMS[example]) is None:
            pytest.skip(f"needs the program {PROGRAMS[example]}")
        name, _, file = example.partition("/")
        folder = tmp_path_factory.mktemp("example") / name
        shutil.copytree(EXAMPLES / name, folder, ignore=shutil.ignore_patterns("runs"))
        if example == "gfortran":
            subprocess.run(["gfortran", "-o", "beam", "beam.f90"], cwd=folder, check=True)
        study = read_study(folder / file).with_flags(**SHORTER[example])
        return study, study.run(run_dir=study.default_run_dir, workers=2)

    return run


def check_filter(result, _):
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


def check_beam(result, _):
    """The deflection is the sum of b / h^3. For the least mass, each h goes with b^(1/4)."""
    b = 4 * 5000 * 250**3 * np.array([37, 19, 7, 1]) / (2.1e5 * 30)
    best = b**0.25 * (sum(b**0.25) / 5) ** (1 / 3)
    np.testing.assert_allclose(result.x, best, rtol=0.02)
    assert result.fun == pytest.approx(7.85e-6 * 250 * 30 * sum(best), rel=1e-4)
    assert result.outputs["deflection"] == pytest.approx(sum(b / result.x**3), rel=1e-6)


def solved_truss(areas, upper, lower):
    """The stiffness method: the displacements, the stresses and the mass."""
    nodes = 360 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    ends = np.array([np.eye(6)[j] - np.eye(6)[i] for i, j in bars])
    lengths = np.linalg.norm(ends @ nodes, axis=1)
    strains = np.array([np.outer(end, end @ nodes).ravel()[:8] for end in ends])
    strains /= lengths[:, None] ** 2
    stiffness = strains.T * (1e7 * areas * lengths) @ strains
    u = np.linalg.solve(stiffness, [0, upper, 0, lower] * 2)
    return u, 1e7 * strains @ u, 0.1 * lengths @ areas


def check_truss(result, _):
    u, stress, mass = solved_truss(result.x, 0, -1e5)
    np.testing.assert_allclose(result.outputs["uy"], [*u[1::2], 0, 0], atol=1e-5)
    np.testing.assert_allclose(result.outputs["stress"], stress, atol=0.1)
    assert result.fun == pytest.approx(mass, rel=1e-6)
    assert abs(u).max() < 2 + 1e-5 and 5060.8 < result.fun <= 5300


def check_two_loads(result, best):
    u, stress, mass = zip(
        *(solved_truss(result.x, *f) for f in ((0, -1e5), (5e4, -15e4))), strict=True
    )
    np.testing.assert_allclose(result.outputs["uy.spread"][:4], u[1][1::2], atol=1e-5)
    np.testing.assert_allclose(result.outputs["stress"], np.ravel(stress), atol=0.1)
    assert np.abs(u).max() < 2 + 1e-5 and np.abs(stress).max() < 25_000.1
    assert result.fun == pytest.approx(mass[0], rel=1e-6) and 5371 < result.fun <= 6500
    assert "2, 2, -150000.0" in (best / "spread" / "two_loads.inp").read_text()


def check_diode(result, _):
    """The data were made with these values, and 0.5 mV of noise."""
    np.testing.assert_allclose(result.x, [2.5e-9, 1.75, 0.6, 1.11], rtol=0.08)
    assert len(result.residuals) == 33 and result.fun <= 36


def check_yagi(result, best):
    lines = [line.split() for line in (best / "yagi.out").read_text().splitlines()]
    [feed] = [cells for cells in lines if cells[:3] == ["2", "23", "1.0000E+00"]]
    impedance = complex(float(feed[6]), float(feed[7]))
    assert result.outputs["reflection"] == pytest.approx(abs((impedance - 50) / (impedance + 50)))
    gains = [float(cells[4]) for cells in lines if cells[:1] == ["90.00"]]
    assert gains == [result.fun, result.outputs["back"]] and result.fun > 8
    assert result.history.x[:, 3:].sum(axis=1).max() <= 0.9


def check_signal(result, best):
    """The limit holds on seeds that the run has not seen."""
    sumo = "sumo -X never -n junction.net.xml -r traffic.rou.xml -a signal.add.xml"
    delays = []
    for seed in range(12):
        command = f"{sumo} --duration-log.statistics --seed {seed}".split()
        printed = subprocess.check_output(command, cwd=best, text=True)
        delays.append(float(printed.partition("TimeLoss:")[2].split()[0]))
    assert result.replicates == 16 and result.fun < 70 and np.mean(delays) < 25
    assert np.mean(delays) == pytest.approx(result.outputs["delay"], abs=4)


CHECKS = {
    "sumo": check_signal,
    "ngspice": check_filter,
    "gfortran": check_beam,
    "calculix": check_truss,
    "nec2c": check_yagi,
    "calculix/two_loads.toml": check_two_loads,
    "diode": check_diode,
}


@pytest.mark.parametrize("example", CHECKS)
def test_the_answer_on_processes(on_processes, example):
    study, result = on_processes(example)
    assert result.failures == 0 and result.feasible
    assert not list(study.folder.glob("*.py"))
    CHECKS[example](result, study.default_run_dir / "best")


def test_calculix_reads_the_whole_of_a_long_number():
    """All ten areas are alike, so the mass goes with the area."""
    outputs = {"mass": paropt.Output("truss.dat", table="total mass for", row=1)}
    ccx = paropt.Command("ccx -i truss", EXAMPLES / "calculix/truss.inp", outputs=outputs)
    area = 8.248211337110985e-05
    mass = ccx({f"A{i}": area for i in range(1, 11)})["mass"]
    assert mass == pytest.approx(0.1 * 360 * (6 + 4 * 2**0.5) * area, rel=1e-6)


@pytest.mark.ray
@pytest.mark.slow
def test_the_same_histories_on_ray(on_processes, tmp_path):
    expected = [on_processes(example) for example in ("gfortran", "nec2c")]
    with running_ray(cpus=3) as address:
        for study, result in expected:
            run_dir = tmp_path / study.folder.name
            assert_same(study.with_flags(address=address).run(run_dir=run_dir), result)
            written = f"best/{study.tables.objective.templates[0]}"
            assert (run_dir / written).read_text() == (study.default_run_dir / written).read_text()
