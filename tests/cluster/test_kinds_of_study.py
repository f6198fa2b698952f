"""Each kind of study is begun here, continued on a cluster, and fetched."""

import numpy as np
import pytest
from core_helpers import assert_same

import paropt
from paropt.display import as_json
from paropt.journal.kept_folders import kept_in
from paropt.study import read_study

pytestmark = [pytest.mark.ray, pytest.mark.slow]


DESIGN = """
[objective]
command = "./build/simulator {{wall}} {{material.density}} {{inner}}"
files = ["build"]
output = OUTPUT
[objective.outputs]
mass = { after = "mass" }
stress = { table = "stresses", column = 1 }
[variables]
wall = { low = 1, high = 6, step = 0.5 }
outer = [10.0, 30.0]
material = { choices = { steel = { density = 8 }, "al 6061" = { density = 3 } } }
[formulas]
inner = "outer - 2 * wall"
worst = "max(stress)"
[constraints]
stress = { high = LIMIT }
inner = { low = 5 }
"""
SIMULATOR = """#!/bin/sh
echo "$@" | awk '{ print "mass", $1 * $2 * $3; print "stresses"; print 900 / $1 / $3; print $2 }'
"""
FIT = """
[objective]
python = "model.py:curve"
setup = "model.py:prepare"
memory = "1 GB"
[variables]
a = [0.0, 5.0]
b = [-1.0, 1.0]
[fit.y]
data = "../measured.csv"
"""
CURVE = """
import numpy as np
TIMES = []
def prepare(): TIMES[:] = range(4)
def curve(p): return {"y": p["a"] * np.array(TIMES) + p["b"]}
"""
KINDS = {
    "design": DESIGN.replace("OUTPUT", '"mass"').replace("LIMIT", "20"),
    "infeasible": DESIGN.replace("OUTPUT", '"mass"').replace("LIMIT", "1"),
    "front": DESIGN.replace("OUTPUT", '["mass", "worst"]').replace("LIMIT", "40"),
    "fit": FIT,
    "noisy": DESIGN.replace("OUTPUT", '"mass"\nnoisy = true')
    .replace("LIMIT", "40")
    .replace("{{inner}}", "{{inner:.0f}}.{{evaluation.seed}}"),
    "cases": 'cases = "../loads.csv"'
    + DESIGN.replace("OUTPUT", '"max(mass)"')
    .replace("LIMIT", "40")
    .replace("{{inner}}", "{{span}}")
    .replace("[formulas]", '[formulas]\nspan = "inner * case.share"'),
}


def write_kind(study, kind):
    study.write_text(KINDS[kind] + "[run]\nseed = 1\nwidth = 2\nmax_evals = 30")
    study.with_name("model.py").write_text(CURVE)
    study.with_name("build").joinpath("simulator").write_text(SIMULATOR)
    study.parent.with_name("loads.csv").write_text("name,share\nfull,1\nhalf load,0.5\n")
    study.with_name(".paroptignore").write_text("*.csv")
    study.parent.with_name("measured.csv").write_text("t,y\n0,0.1\n1,2.1\n2,3.9\n3,6.2\n")


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_study_goes_there_and_back_as_it_runs_here(command, study, tmp_path, kind):
    write_kind(study, kind)
    home, here, code = tmp_path / "home", tmp_path / "here", int(kind == "infeasible")
    local = read_study(study).run(run_dir=here)
    # A noisy run would spend the end of a smaller budget on confirming.
    begun = {"callback": lambda so_far: so_far.nfev >= 8} if kind == "noisy" else {"max_evals": 8}
    read_study(study).run(run_dir=home, **begun)
    answer = command("submit", study, "--from", home, "--wait", "--json", code=code)
    fetched = command("fetch", answer["job"], "-o", home, "--json")
    for key, value in as_json(local).items():
        assert key in ("utilization", "warnings") or answer[key] == fetched[key] == value, key
    assert_same(paropt.load(home), local)
    assert {path.relative_to(home) for path in kept_in(home)} == {
        path.relative_to(here) for path in kept_in(here)
    }
    said = command("status", answer["job"])
    assert ("material = " in said) == (kind != "fit")
    assert ("(not feasible)" in said) == (kind == "infeasible")
    assert ("Front:" in said) == (kind == "front")


def test_an_asynchronous_run_goes_on_there_and_back(command, study, tmp_path, recwarn):
    write_kind(study, "design")
    home, flags = tmp_path / "home", {"asynchronous": True, "run_dir": tmp_path / "home"}
    begun = read_study(study).run(workers=2, max_evals=10, **flags)
    job = command("submit", study, "--asynchronous", "--from", home, "--wait", "--json")["job"]
    assert command("fetch", job, "-o", home, "--json")["nfev"] == 30
    ended = read_study(study).run(workers=2, max_evals=36, **flags)
    assert set(map(tuple, begun.history.x)) < set(map(tuple, ended.history.x))
    assert len(np.unique(ended.history.x, axis=0)) == 36
    assert "diverged" not in command("logs", job) + str([str(each.message) for each in recwarn])
