"""A Command called on one point."""

import os
import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from studies import executable, shell

from paropt import Command, InputError, ObjectiveError, Output, ParoptError, ParoptWarning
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


def test_a_prompt_does_not_hang():
    assert "code 4" in failure_of(shell("read answer || read answer < /dev/tty || exit 4"))[0]


def test_a_gigabyte_of_output_needs_little_memory():
    script = "echo first = 1.5; head -c 1000000000 /dev/zero; echo; echo last = 2.5"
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
        ({"postprocess": "post.py"}, "Give a function"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    Path("input.dat").write_text("")
    with pytest.raises(InputError, match=message):
        Command(**{"command": "true", **arguments})
