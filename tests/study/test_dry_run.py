"""What ``paropt check`` shows, and the faults that it finds beside the start."""

import tempfile
from pathlib import Path

import pytest
from everyday import command
from studies import STUDY, TUBE, write

PROGRAM = """\
[objective]
command = ["awk", '''{{ print "." >> "{calls}" }} {script}''', "in.dat"]
templates = ["in.dat"]
[variables]
x = {bounds}
[run]
backend = "serial"
"""


@pytest.fixture
def temporary(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("temporary")))
    return Path(tempfile.gettempdir())


@pytest.fixture
def check(tmp_path, temporary):
    def with_program(script, bounds="[1, 2]", template="{{x}}", more="", flags=()):
        text = PROGRAM.format(calls=tmp_path / "calls", script=f"{{ {script} }}", bounds=bounds)
        done = command("check", write(tmp_path, study_toml=text + more, in_dat=template), *flags)
        done.calls = (tmp_path / "calls").read_text().count(".")
        return done

    return with_program


def test_it_shows_rows_formulas_and_limits(tmp_path, temporary):
    text = TUBE.replace("step = 0.5", "step = 0.5, start = 1.5").replace("high = 3", "high = 2")
    done = command("check", write(tmp_path, study_toml=text, in_dat="{{inner}} {{metal.E}}"))
    assert (done.code, done.err) == (0, "") and not list(temporary.iterdir())
    for shown in (
        "metal = 'steel'",
        "u = [1.5, -3] (2 values)  from standard output",
        "2 -3\n",
        "sag = 3.0  from max(abs(u))",
        "sag = 3.0  (limit <= 2): broken",
        "inner = 7.0  (limit >= 2): holds",
        "minimize is 7.5 (mass)",
    ):
        assert shown in done.out


@pytest.mark.parametrize(
    ("bounds", "template", "calls"),
    [
        ("[1, 2]", "{{x}}", 3),
        ("[1e-5, 9e-5]", "{{x}}", 3),
        ("[1000.1, 1000.2]", "{{x:9.3f}}", 3),
        ("{ low = 1e-9, high = 1e3, log = true }", "{{x}}", 3),
        ("{ low = -1e20, high = 1e20, start = 2 }", "{{x}}", 3),
        ("{ low = 1, high = 2, integer = true }", "{{x}}", 2),
        ("2.5", "{{x}}", 1),
    ],
)
def test_a_sound_program_passes_in_few_evaluations(check, temporary, bounds, template, calls):
    done = check('printf "%.9g", $1 * $1', bounds, template)
    assert (done.code, done.err, done.calls) == (0, "", calls + 1)  # The start runs twice.
    assert "does not seem to be random" in done.out and not list(temporary.iterdir())


def test_few_digits_at_a_start_of_zero_are_no_fault(check):
    done = check('printf "%.2f", $1 + 1', "[-5, 5]")
    assert (done.code, done.err) == (0, "")


@pytest.mark.parametrize(
    ("script", "bounds", "template"),
    [
        ("print substr($0, 1, 15) + 0", "[1e-5, 9e-5]", "{{x}}"),
        ("print substr($0, 1, 15) + 1", "[0, 1]", "{{x}}"),
        ("print substr($0, 1, 10) + substr($0, 11, 10)", "[1, 2]", "{{x}}        7"),
    ],
)
def test_a_program_that_misreads_long_numbers(check, script, bounds, template):
    done = check(script, bounds, template)
    assert done.code == 1 and "With short numbers" in done.err and "{{x:10.3E}}" in done.err
    assert "can run" not in done.out
    assert check(script, bounds, template.replace("x", "x:10.3E")).code == 0


def test_a_program_that_fails_on_long_numbers(check):
    done = check("if (length($0) > 10) exit 3; print $1")
    assert done.code == 1 and "fails once its numbers have full length" in done.err
    assert len(Path(done.err.rpartition("kept in ")[2].strip(), "in.dat").read_text()) > 10


def test_noise_is_not_taken_for_misreading(check, tmp_path):
    done = check(f'close(log_ = "{tmp_path / "calls"}"); system("wc -l < " log_)')
    assert done.code == 0 and "differ in the value, by" in done.out and "noisy = true" in done.err
    assert "long numbers" not in done.err


@pytest.mark.parametrize("template", ["{{x}} {{evaluation.seed}}", "{{x}} 1"])
def test_a_noisy_study_is_warned_only_if_it_ignores_the_seed(tmp_path, temporary, template):
    text = PROGRAM.format(calls=tmp_path / "calls", script="{ print $1 + $2 }", bounds="[1, 2]")
    text = text.replace("[variables]", "noisy = true\n[variables]")
    done = command("check", write(tmp_path, study_toml=text, in_dat=template))
    assert done.code == 0 and ("is random" in done.out) == ("seed" in template) == (not done.err)


def test_a_far_point_may_fail_and_a_near_one_is_reported(check):
    done = check("if ($1 < 0.1) exit 3; print $1", "[0, 1]")
    assert (done.code, done.err, done.calls) == (0, "", 6)
    done = check("if ($1 != 1.5) exit 3; print $1")
    assert done.code == 0 and "A point near the start fails" in done.err


def test_the_further_points_keep_to_known_constraints(check):
    limit = "[formulas]\ny = 'x + 0'\n[constraints]\ny = [1.2, 1.25]"
    done = check("if ($1 < 1.2 || $1 > 1.25) exit 3; print $1", more=limit)
    assert (done.code, done.err, done.calls) == (0, "", 4)


def test_start_only(check):
    assert check("print 1", flags=["--start-only"]).calls == 1


def test_a_program_that_cannot_read_its_template(tmp_path, temporary):
    text = STUDY.replace('python = "model.py:loss"', "command = 'echo 7'\ntemplates = 'in.dat'")
    (tmp_path / "in.dat").write_text("{{x}}", "utf-16")
    done = command("check", write(tmp_path, study_toml=text))
    assert done.code == 0 and "in.dat is saved as UTF-16" in done.err
    assert "No variable changes the value" in done.err


def test_a_formula_does_not_hide_a_function_that_ignores_its_input(tmp_path, temporary):
    text = STUDY.replace("[variables]", "output = 'cost'\n[formulas]\ncost = 'x + f'\n[variables]")
    model = "import time\ndef loss(p): return {'f': 1, 'clock': time.time()}"
    done = command("check", write(tmp_path, study_toml=text, model_py=model))
    assert done.code == 0 and "No variable changes the value" in done.err
