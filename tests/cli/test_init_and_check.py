"""The first five minutes: paropt init and paropt check."""

import re
import tempfile
from pathlib import Path

import pytest
from everyday import command

from paropt import Integer, Real
from paropt.study import read_study


@pytest.fixture
def temporary(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("temporary")))
    return Path(tempfile.gettempdir())


def check(*flags):
    return command("check", "study.toml", "--backend", "serial", *flags)


def test_a_python_study_works_as_written(temporary):
    assert command("init").code == 0 and not read_study(".").tables.run.asynchronous
    done = command("check", "study.toml", "--start-only")
    assert done.code == 0 and "x = 0.0" in done.out and "minimize is 5.0" in done.out
    assert not Path("runs").exists() and not list(temporary.iterdir())


def test_from_a_template_to_one_point(temporary):
    Path("in put.dat").write_text(
        "{{evaluation.seed}}\nn = {{n:3d}}\nt = {{é}} {{ é }}\n", "utf-16"
    )
    assert command("init", "in put.dat", "--command", 'cat "in put.dat"').code == 0
    assert read_study(".").space().variables == {"n": Integer(1, 10), "é": Real(0, 1)}
    assert read_study(".").tables.objective.noisy
    done = check()
    assert done.code == 0 and not list(temporary.iterdir())
    for shown in ("Wrote in put.dat", "2: n =   6", "Ran\n  cat 'in put.dat'", "= 0.5  from stand"):
        assert shown in done.out
    kept = Path(check("--keep").out.rpartition("kept in ")[2].strip())
    assert (kept / "in put.dat").exists()


def test_every_commented_key_is_real(temporary):
    command("init", "--command", "echo {{x}}")
    assert not read_study(".").tables.objective.noisy
    text = re.sub(r"(?m)^# (?=\w+ = |\[)", "", Path("study.toml").read_text())
    Path("study.toml").write_text(text.replace("postprocess =", "#"))
    tables = read_study(".").tables
    assert list(tables.objective.outputs) == ["mass", "stress", "hertz", "drag"]
    assert list(tables.constraints) == ["peak", "hertz"] and tables.objective.fail_if


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("solver < in.txt", {"command": "solver", "stdin": "in.txt"}),
        ("solver -v<'in.txt' >out.txt 2>&1", {"command": "solver -v", "stdin": "in.txt"}),
        ("cat in.txt | solver |& tee log", {"command": "solver", "stdin": "in.txt"}),
        ("mesh in.txt > mesh.log && solve; post;", {"steps": ["mesh in.txt", "solve", "post"]}),
        ("N='1 2' solver in.txt", {"command": "solver in.txt", "env": {"N": "1 2"}}),
        ("awk '$1>2;{a|b}' {{x:>9}} in.txt", {"command": "awk '$1>2;{a|b}' {{x:>9}} in.txt"}),
    ],
)
def test_a_shells_line_becomes_keys(temporary, line, keys):
    Path("in.txt").write_text("{{x}}")
    assert command("init", "--command", line).code == 0
    tables = read_study(".").tables
    assert tables.objective.model_dump(exclude_unset=True) == {"templates": ["in.txt"], **keys}
    assert list(tables.variables) == ["x"] and tables.run.asynchronous


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solver | grep mass", "has a pipe.*objective.outputs.*script"),
        ("mesh > part.msh && solve", "prints into part.msh"),
        ("a < one; b < two", "both one and two"),
        ("a; N=1 b", "sets N for some"),
        ("cd case && solve", "shell's own `cd`"),
        ("a || b", r"has \|\|"),
        ("solve &", "has &"),
        ("solve <<END", "has <<"),
        ('solve "$CASE"', "would expand"),
        ("solve *.inp", "would expand"),
        ("solve <", "no file after <"),
        ("solve 'a", "unpaired quote"),
        (";", "names no program"),
    ],
)
def test_what_needs_a_shell_is_refused(temporary, line, message):
    done = command("init", "--command", line)
    assert done.code == 2 and re.search(message, done.err) and not Path("study.toml").exists()


def test_standard_input_and_choices_work_as_written(temporary):
    Path("in.txt").write_text("{{mode:s}} {{material}} {{material.E}}")
    command("init", "--command", "cat < in.txt")
    done = check()
    assert (done.code, done.err) == (0, "") and "first first 1.0" in done.out


def test_nothing_is_overwritten(temporary):
    Path("model.py").write_text("mine")
    assert command("init", "other.toml").code == 0
    again = command("init", "-o", "other.toml")
    assert again.code == 2 and "exists already" in again.err
    assert Path("model.py").read_text() == "mine"


def test_templates_are_named_from_the_study(temporary):
    Path("studies").mkdir()
    Path("in.dat").write_text("{{x}}")
    assert command("init", "in.dat", "-o", "studies/a.toml").code == 0
    objective = read_study("studies/a.toml").tables.objective
    assert (objective.templates, objective.command) == (["../in.dat"], "your-program in.dat")
    assert command("init", "absent.dat").code == 2 and not Path("study.toml").exists()


def test_a_failed_check_shows_why_and_keeps_the_folder(temporary):
    command("init", "--command", "sh -c 'echo no mesh at {{x}} >&2; exit 3'")
    done = check()
    assert done.code == 1 and "exited with code 3" in done.err and "no mesh at 0.5" in done.err
    assert Path(done.err.rpartition("kept in ")[2].strip(), "paropt.stderr").exists()


def test_check_holds_the_bounds_against_the_real_solver(temporary):
    command("init")
    text = Path("study.toml").read_text().replace('"auto"', '"gcdvsbi"')
    Path("study.toml").write_text(text.replace("[-5.0, 5.0]", "{ low = 0, high = inf, start = 1 }"))
    done = check()
    assert done.code == 2 and "gcdvsbi needs a box" in done.err


def test_the_files_that_a_command_names_are_listed_and_a_fit_is_offered(temporary):
    Path("in.txt").write_text("{{x}}")
    Path("run.sh").write_text("cat in.txt mesh.dat")
    Path("mesh.dat").write_text("\n7")
    assert command("init", "--command", "sh run.sh in.txt --mesh=mesh.dat out.txt .").code == 0
    assert read_study(".").tables.objective.files == ["run.sh", "mesh.dat"]
    assert "minimize is 7.0" in check("--start-only").out
    text = (
        Path("study.toml").read_text().replace("#   ", "").replace("# [objective.o", "[objective.o")
    )
    Path("study.toml").write_text(
        re.sub(r"# (stress|mass) = \{", r"\1 = {", text).replace("time", "mass")
    )
    Path("measured.csv").touch()
    assert read_study(".").tables.fit["stress"].missing == [-99, "n.d."]
