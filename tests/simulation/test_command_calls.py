"""A Command called on one point."""

import os
import pickle
import shutil
import subprocess
import tracemalloc
import types
from pathlib import Path

import numpy as np
import pytest
from studies import executable, shell

from paropt import Command, InputError, ObjectiveError, Output, ParoptError, ParoptWarning
from paropt.simulation import process
from paropt.simulation.bundle import MOST_BYTES

pytestmark = pytest.mark.usefixtures("own_folders")


def failure_of(command, point=()):
    with pytest.raises(ParoptError) as failure:
        command(point)
    text = str(failure.value)
    return text, Path(text.rpartition("Its folder is kept in ")[2])


def test_by_name_and_by_position():
    assert Command("echo {{ x }}")({"x": 0.1 + 0.2}) == 0.1 + 0.2
    assert Command("echo {{x0}} {{x1}}")(np.array([1.0, 2.5])) == 2.5
    assert shell("test {{n}} = 3 && echo 1")({"n": np.int64(3)}) == 1


def test_outputs_env_stdin_and_postprocess():
    Path("in.dat").write_text("a = {{x}}\n")
    options = {
        "templates": ["in.dat"],
        "stdin": "in.dat",
        "env": {"B": "{{x:.0f}}", "C": 7},
        "outputs": {"a": Output(after="a ="), "b": Output(file="r/b.json", json="b")},
    }
    script = """cat; mkdir r; echo '{"b":' $B$C '}' > r/b.json"""
    assert shell(script, **options)({"x": 2.0}) == {"a": 2, "b": 27}

    def postprocess(outputs, work_dir):
        return outputs["b"] + len((work_dir / "in.dat").read_text())

    assert shell(script, **options, postprocess=postprocess)({"x": 2.0}) == 27 + 8
    assert "B" not in os.environ


def test_it_carries_its_files_with_their_run_bits(tmp_path):
    Path("case/empty").mkdir(parents=True)
    Path("case/in.dat").write_text("{{x}}\n")
    Path("case/raw").write_text("{{x}}")
    Path("case/loop").symlink_to(tmp_path / "case")
    Path("real").write_text("linked")
    Path("case/link").symlink_to(tmp_path / "real")
    executable(Path("case/helper"), "#!/bin/sh\ncat case/in.dat\n")
    executable(Path("run"), "#!/bin/sh\nset -e; test -d case/empty; grep -q linked case/link\n"
               "grep -q '{x}' case/raw; case/helper\n")  # fmt: skip
    command = Command("./run", templates=[tmp_path / "case/in.dat"], files=[tmp_path / "case"])
    shutil.rmtree("case")
    os.remove("run")
    os.remove("real")
    assert pickle.loads(pickle.dumps(command))({"x": 4.5}) == 4.5


def test_a_template_can_be_renamed_and_files_matched():
    Path("in.tmpl").write_text("{{x}}\n")
    Path("a.lib").write_text("1\n")
    command = Command("cat a.lib in.dat", templates={"in.dat": "in.tmpl"}, files="*.lib")
    assert command({"x": 2}) == 2


def test_odd_paths_work_and_reach_no_shell(tmp_path):
    folder = tmp_path / 'l\'été $(touch hit) "a"'
    folder.mkdir()
    name = "in put;touch hit; 'é'.dat"
    (folder / name).write_text("{{x}}")
    program = executable(folder / "my solver", '#!/bin/sh\ntest ! -e hit && cat "$1"\n')
    assert Command([program, name], templates=[folder / name])({"x": 5}) == 5
    with pytest.warns(ParoptWarning, match="No shell runs"):
        command = Command("echo 1 > hit 2")
    assert command({}) == 2
    assert not list(tmp_path.rglob("hit"))


@pytest.mark.parametrize("files", [["out/result.txt"], ["out"], ["."]])
def test_a_stale_output_is_never_read(files):
    Path("out").mkdir()
    Path("out/result.txt").write_text("f = 1\n")
    options = {"files": files, "outputs": {"f": Output(file="./out/result.txt", after="f")}}
    assert "did not write that file" in failure_of(shell("true", **options))[0]
    assert "no label" in failure_of(shell("echo again >> out/result.txt", **options))[0]
    assert shell("echo f = 2 > out/result.txt", **options)({}) == {"f": 2}


def test_a_failure_tells_command_code_stderr_and_folder():
    script = "echo 1.5; seq 1000 >&2; echo diverged >&2; touch mesh; exit 3"
    text, folder = failure_of(shell(script))
    assert text.startswith(f"sh exited with code 3.\nCommand: sh -c '{script}'")
    assert "    1000\n    diverged\n" in text and "\n    500\n" not in text
    assert (folder / "mesh").exists()
    assert shell(script, ok_exit_codes=[0, 3])({}) == 1.5
    assert "was killed by SIGKILL" in failure_of(shell("kill -9 $$"))[0]


def test_a_failure_points_to_a_file_that_was_left_behind():
    Path("mesh.dat").write_text("1")
    assert "mesh.dat is not in the evaluation's folder" in failure_of(Command("cat mesh.dat"))[0]


@pytest.mark.parametrize(
    ("saved", "note"),
    [
        ("{{x}}\n".encode("utf-16"), "is saved as UTF-16"),
        ("{{x}}\n".encode("utf-8-sig"), "begins with a byte-order mark"),
        (b"{{x}}\r\n", "has Windows line ends"),
    ],
)
def test_a_failure_points_to_how_a_template_was_saved(saved, note):
    Path("in.dat").write_bytes(saved)
    command = Command("grep -x 1.5 in.dat", templates=["in.dat"])
    assert f"The template in.dat {note}." in failure_of(command, {"x": 1.5})[0]
    assert note in command.encoding_warnings()[0]


def test_steps_share_a_folder_and_stdin_and_the_first_failure_ends_them():
    Path("in.dat").write_text("{{x}}\n")
    steps = [["sh", "-c", "cat > a; exit {{code}}"], "cp a b", ["sh", "-c", "echo $(cat b)$(cat)"]]
    command = Command(steps=steps, templates="in.dat", stdin="in.dat")
    assert command({"x": 4, "code": 0}) == 44
    assert command.placeholders == {"x", "code"}
    assert " < in.dat && cp a b < in.dat && sh " in command.text
    text, folder = failure_of(command, {"x": 4, "code": 3})
    assert text.startswith("sh (step 1 of 3) exited with code 3.") and not (folder / "b").exists()


def test_a_step_may_run_what_an_earlier_one_built():
    command = Command(steps=[["cp", shutil.which("echo"), "{{name}}"], "./echo 5"])
    assert command.missing_program() is None
    assert command({"name": "echo"}) == 5
    assert "(step 2 of 2) was not built" in failure_of(command, {"name": "other"})[0]
    assert "'ehco' was not found" in Command(steps=["true", "ehco"]).missing_program()


@pytest.mark.parametrize(
    "script",
    [
        "echo 'VISCAL:  Convergence   failed'; echo 1",
        "echo ' *ERROR in e_c3d' >&2; echo 1; exit 3",
        "printf '\\033[31m*ERROR\\033[0m' | iconv -t UTF-16",
        "head -c 7000000 /dev/zero; echo '*ERROR'; head -c 7000000 /dev/zero; echo 1",
        "printf '*ERR'; sleep 0.15; echo OR; echo 1",
        "echo '*ERROR'; sleep 600",
    ],
)
def test_fail_if_fails_the_point_wherever_the_text_stands(script, monkeypatch):
    monkeypatch.setattr(process, "_GRACE", 0)
    steps = [["sh", "-c", script], "touch later"]
    text, folder = failure_of(Command(steps=steps, fail_if=["*ERROR", "Convergence failed"]))
    assert "which fail_if names: " in text.partition("\n")[0] and not (folder / "later").exists()


def test_fail_if_is_plain_text():
    assert shell("echo ERROR, error.; echo 1", fail_if=["*ERROR", "E.ROR", "Error"])({}) == 1


@pytest.mark.parametrize("script", ["yes", "yes >&2"])
def test_a_program_that_prints_for_ever_is_stopped(script, monkeypatch):
    monkeypatch.setattr(process, "MOST_PRINTED", 2**20)
    text, folder = failure_of(shell(script.replace("yes", f"yes {'1' * 500}")))
    assert "was stopped, since it printed over" in text
    assert sum(path.stat().st_size for path in folder.iterdir()) < 13e6


def test_a_program_that_fills_the_disk_is_stopped_and_no_other(monkeypatch):
    monkeypatch.setattr(process, "_RESERVE", 1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10))
    assert "all but filled the disk" in failure_of(shell("seq 1000 > out; sleep 600"))[0]
    assert shell("sleep 0.1; echo 1")({}) == 1


def test_a_failure_shows_the_lines_about_its_cause():
    script = """echo 0 errors; echo error = 0.5; echo converged; seq 50
        echo ' *ERROR in calinput: no material'; echo '        in set E1'; seq 50
        echo 'Matrix is singular' > job.log"""
    text = failure_of(shell(script, outputs={"u": Output(file="job.dat")}))[0].partition(".log'")[2]
    assert "\n     *ERROR in calinput: no material\n            in set E1\nThe end" in text
    assert "In job.log:\n    Matrix is singular" in text
    assert "error" not in text and "converged" not in text


def test_a_fortran_abort_shows_its_message_and_no_stack_frames():
    Path("a.f90").write_text("print *, 'mesh read'\nread (*, *) x\nend\n")
    subprocess.run(["gfortran", "-g", "-o", "solver", "a.f90"], check=True)
    text = failure_of(Command("./solver"))[0]
    assert "mesh read" in text and "At line 2 of file a.f90" in text and "End of file" in text
    assert "0x" not in text and "Backtrace" not in text


def test_text_and_fields_of_a_nested_dict():
    Path("in.dat").write_text("{{material.name}} {{material.elastic.E:.1e}}")
    name = "mild  steel; $(touch hit) '{{x}}'"
    script = 'test $# = 1 && test "$1 2.1e+11" = "$(cat in.dat)" && echo 1'
    command = Command(f"sh -c '{script}' sh {{{{material.name}}}}", templates="in.dat")
    material = {"name": name, "elastic": {"E": 2.1e11}}
    assert command({"material": material}) == 1
    assert command({"material.name": name, "material.elastic.E": 2.1e11}) == 1
    assert "null byte" in failure_of(command, {"material": material | {"name": "\0"}})[0]
    with pytest.raises(InputError, match=r"such as \{\{material.name\}\}"):
        Command("echo {{material}}")({"material": material})
    with pytest.raises(InputError, match=r"Did you mean 'material\.name'"):
        Command("echo {{material.nmae}}")({"material": material})


@pytest.mark.parametrize(
    "text", [" 2 * A1 ", "A1 * 2", "-A1", "(A1+1)/2:8.3f", "max(A1, 1)", "2A1", "A1|round(2)"]
)
def test_a_formula_in_a_placeholder_is_refused(text):
    Path("in.dat").write_text(f"{{{{A1}}}}\n\n{{{{{text}}}}}\n")
    command = Command("cat in.dat", templates="in.dat")
    for use in (lambda: command.check_variables(["A1"]), lambda: command({"A1": 1})):
        with pytest.raises(InputError, match=r"in in\.dat, line 3 .*\[formulas\]"):
            use()


def test_braces_of_the_program_pass_and_doubtful_ones_are_warned_of():
    Path("in.c").write_text('{{x}} {{x, 1}} {{0}} {{1.5e3f}} {{"x"}} {{1, 2}, {x, 4}}')
    Command("true", templates="in.c").check_variables(["x"])
    with pytest.warns(ParoptWarning, match=r"\{\{2\*N\}\} in the command is no placeholder"):
        Command("echo {{x}} {{2*N}}").check_variables(["x"])


def test_a_variable_is_used_through_its_fields_or_a_formula():
    command = Command("echo {{material.E}} {{inner}}")
    names, derived = ["material", "wall", "idle"], ["material.E", "inner"]
    command.check_variables(names, derived)
    with pytest.warns(ParoptWarning, match="variable 'idle' is used nowhere"):
        command.check_variables(names, derived, used=["wall"])


def test_an_old_result_that_only_postprocess_reads_is_warned_of():
    for name in ("result", "measured"):
        Path(name).write_text("1\n")
    command = shell("echo 1 > result", files=["result", "measured"], postprocess=lambda *_: 1)
    with pytest.warns(ParoptWarning, match="overwrites result, which"):
        command({})


def test_the_fingerprint_of_released_arguments_is_as_stored_runs_have_it():
    outputs = {"f": Output("out", regex="f (.*)")}
    released = Command("cat in", outputs=outputs).fingerprint()
    assert released == {
        "the command": ["cat", "in", None],
        "env": "[]",
        "the outputs": "{'f': ['out', None, 'f (.*)', None, '.']}",
        "ok_exit_codes": "[0]",
        "postprocess": None,
        "the list of templates and files": "[[], []]",
    }
    assert Command(steps=["cat in"], outputs=outputs).fingerprint() == released
    places = [{}, {"row": 1}, {"column": 1}, {"column": "1"}, {"table": "1"}]
    others = [Command("cat", outputs={"f": place}) for place in places]
    others += [Command("cat", fail_if=text) for text in ((), "a", "b")]
    others += [Command(steps=["cat", step]) for step in ("a", "a b", "'a b'")]
    assert len({repr(other.fingerprint()) for other in others}) == len(others)


def test_a_prompt_does_not_hang():
    assert "code 4" in failure_of(shell("read answer || read answer < /dev/tty || exit 4"))[0]


def test_a_long_log_needs_little_memory():
    script = "echo first = 1.5; head -c 100000000 /dev/zero; echo; echo last = 2.5"
    command = shell(script, outputs={"first": Output(after="first"), "last": Output()})
    tracemalloc.start()
    try:
        assert command({}) == {"first": 1.5, "last": 2.5}
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_kept_log_is_shortened_to_its_two_ends():
    _, folder = failure_of(shell("echo first; head -c 20000000 /dev/zero; echo last; exit 1"))
    log = (folder / "paropt.stdout").read_bytes()
    assert log.startswith(b"first\n") and log.endswith(b"last\n") and len(log) < 9e6
    assert b" bytes left out]" in log


def test_a_missing_program_is_named_with_the_nearest(tmp_path):
    executable(tmp_path / "mysolver", "#!/bin/sh\necho 1")
    with pytest.raises(ObjectiveError, match=r"'mysolvre' was not found.*Did you mean 'mysolver'"):
        Command("mysolvre", env={"PATH": tmp_path})({})
    with pytest.raises(ObjectiveError, match=r"write \./mysolver"):
        Command("mysolver")({})
    assert Command("mysolver", files=["mysolver"])({}) == 1


def test_a_program_that_cannot_start_says_why():
    executable(Path("windows"), "#!/bin/sh\r\necho 1\r\n")
    with pytest.raises(ObjectiveError, match="Windows line ends"):
        Command("./windows")({})
    Path("plain").write_text("#!/bin/sh\n")
    with pytest.raises(ObjectiveError, match=r"chmod \+x"):
        Command("./plain")({})


def test_a_missing_value_is_named():
    with pytest.raises(InputError, match=r"\{\{R1\}\} in the command.*Did you mean 'r1'"):
        Command("echo {{R1}}")({"r1": 1})


def test_too_much_to_carry_is_refused_unread():
    with open("mesh", "wb") as file:
        file.truncate(100 * MOST_BYTES)  # sparse
    with pytest.raises(InputError, match=r"at most 256 MB.*mesh.*shared path"):
        Command("true", files=["mesh"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"command": ""}, "Give one such as"),
        ({"command": "run 'in"}, "no closing quotation"),
        ({"command": r"bin\solver in"}, "forward slashes"),
        ({"command": "run\xa0in"}, r"U\+00A0"),
        ({"command": ["run", None]}, "holds None"),
        ({"templates": ["inptu.dat"]}, r"Did you mean 'input\.dat'"),
        ({"templates": ["."]}, "Put a folder in files"),
        ({"templates": {"../x": "input.dat"}}, "outside"),
        ({"stdin": "none"}, "stdin names none"),
        ({"outputs": [Output()]}, "Give a dict"),
        ({"outputs": {"f": {"aftr": "f"}}}, "Did you mean 'after'"),
        ({"ok_exit_codes": "0"}, "whole numbers"),
        ({"env": ["A=1"]}, "Give a dict"),
        ({"command": None}, "no command"),
        ({"steps": ["true"]}, "both a command and steps"),
        ({"command": None, "steps": "true"}, "list of commands"),
        ({"command": None, "steps": []}, "list of commands"),
        ({"fail_if": [""]}, "plain text"),
        ({"fail_if": 1}, "plain text"),
        ({"postprocess": "post.py"}, "Give a function"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    Path("input.dat").write_text("")
    with pytest.raises(InputError, match=message):
        Command(**{"command": "true", **arguments})


def test_a_folder_as_standard_input_and_a_key_that_is_no_path_are_refused():
    Path("inputs").mkdir()
    with pytest.raises(InputError, match="stdin names inputs, which is a folder"):
        Command("cat", stdin="inputs")
    with pytest.raises(InputError, match="A key of files is not a path"):
        Command("cat", files={1: "inputs"})
