"""From a study file to the arguments of minimize."""

import os
import sys

import numpy as np
import pytest
from core_helpers import assert_same
from studies import EXAMPLES, STUDY, write

import paropt
from paropt.study import read_study

MODEL = """\
import sibling

def loss(p):
    return sibling.LEVEL + float(open("data.txt").read())
"""


def test_siblings_and_data_of_two_studies_with_the_same_names(tmp_path):
    before = os.getcwd(), sys.path[:]
    for level, backend in enumerate(["serial", "processes", "serial"]):
        files = {"model_py": MODEL, "sibling_py": f"LEVEL = {level}", "data_txt": f"{level}0"}
        study = read_study(write(tmp_path / f"é {level}", **files))
        assert study.with_flags(backend=backend, workers=1).run().fun == 11 * level
    assert (os.getcwd(), sys.path) == before


@pytest.mark.parametrize("name", ["signal.py", "my model.v2.py", "package/model.py"])
def test_any_file_name_reaches_a_worker(tmp_path, name):
    write(tmp_path / "package", __init___py="LEVEL = 7")
    write(tmp_path, study_toml=STUDY.replace("model.py", name))
    level = "from . import LEVEL" if "/" in name else "LEVEL = 7"
    (tmp_path / name).write_text(f"{level}\ndef loss(p): return LEVEL")
    assert read_study(tmp_path).with_flags(backend="processes", workers=1).run().fun == 7


def test_an_edit_within_the_second_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    for level in (1, 2):
        study = read_study(write(tmp_path, model_py=f"def loss(p): return {level}"))
        os.utime(tmp_path / "model.py", (0, 0))
        assert study.run().fun == level


def test_the_keys_reach_minimize(tmp_path):
    model = """\
        def loss(p): return {"gain": -(p["x"] - 0.3) ** 2, "other": 1}
        def slope(p): return [-2 * (p["x"] - 0.3)]
        """
    keys = 'gradient = "model.py:slope"\noutput = "gain"\nmaximize = true\ncache = false\n'
    text = STUDY.replace("\n\n[variables]", f"\n{keys}[variables]").replace("= 6", "= 90")
    text += "width = 2\n[solver]\nname = 'pscdm'\nanchor = 'best'"
    result = read_study(write(tmp_path, study_toml=text, model_py=model)).run()
    expected = paropt.maximize(
        lambda p: {"gain": -((p["x"] - 0.3) ** 2), "other": 1},
        {"x": (0, 1)},
        output="gain",
        gradient=lambda p: [-2 * (p["x"] - 0.3)],
        solver=paropt.PSCDM(anchor="best"),
        seed=1,
        width=2,
        max_evals=90,
        cache=False,
        backend="serial",
    )
    assert result.njev > 0
    assert_same(result, expected)


def test_a_solver_of_ones_own(tmp_path):
    solver = "def search(problem, rng):\n    yield [[0.25], [0.5]]"
    study = read_study(write(tmp_path, mine_py=solver)).with_flags("mine.py:search")
    assert study.run().history.x.tolist() == [[0.25], [0.5]]


def test_rays_needs_go_with_its_address(tmp_path):
    needs = "cpus = 2\ngpus = 0.5\nresources = { licence = 1 }\npatience = 5\n[variables]"
    study = read_study(write(tmp_path, study_toml=STUDY.replace("[variables]", needs)))
    with study.with_flags(address="head:6379").opened() as arguments:
        assert arguments["backend"] == paropt.Ray("head:6379", 2, 0.5, {"licence": 1}, 5)


@pytest.mark.parametrize(
    ("reference", "model", "message"),
    [
        ("modle.py:loss", "", r"Did you mean 'model\.py'"),
        ("model.py:los", "def loss(p): pass", "Did you mean 'loss'"),
        ("model.py:loss", "loss = 3", "of type int"),
        ("model.py:loss", "\ndef loss(p)", r"line 2(.|\n)*SyntaxError"),
        ("model.py:loss", "\nimport absent", r"line 2(.|\n)*No module named 'absent'"),
        ("model.py:loss", "raise SystemExit(0)", "SystemExit"),
        ("absent.module:loss", "", "No module named 'absent'"),
    ],
)
def test_an_objective_that_cannot_be_imported(tmp_path, reference, model, message):
    path = write(tmp_path, study_toml=STUDY.replace("model.py:loss", reference), model_py=model)
    with pytest.raises(paropt.InputError, match=message) as failure:
        read_study(path).run()
    assert "imports.py" not in str(failure.value)


def test_the_lynx_and_hare_fit():
    """The errors are those of SciPy's ``least_squares`` on the same model."""
    study = read_study(EXAMPLES / "lynx_hare")
    result = study.with_flags(workers=2).run()
    assert_same(study.with_flags(backend="serial").run(), result)
    assert result.fun == pytest.approx(594.745, abs=1e-3) and len(result.residuals) == 42
    np.testing.assert_allclose(result.x, [0.4812, 0.02483, 0.926, 0.02753, 34.91, 3.862], rtol=1e-3)
    np.testing.assert_allclose(
        result.stderr, [0.03509, 0.001638, 0.07311, 0.002093, 1.577, 0.5891], rtol=0.01
    )
