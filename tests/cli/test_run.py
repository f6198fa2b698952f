import json
import signal
import subprocess
import sys

import pytest
from core_helpers import wait_for
from everyday import command
from studies import STUDY, start_paropt, write

import paropt

NOISY = """\
import atexit, ctypes, os
print("importing")
atexit.register(print, "leaving")

def loss(p):
    print("Python")
    ctypes.CDLL(None).printf(b"C, buffered until the exit\\n")
    os.system("echo child")
    return p["x"]
"""


def run_json(*arguments):
    done = command("run", *arguments, "--json")
    return done.code, json.loads(done.out)


def test_a_run_is_stored_beside_its_study_and_goes_on(tmp_path):
    study = write(tmp_path)
    done = command("run", study)
    stored = paropt.load(tmp_path / "runs" / "study")
    assert (done.code, stored.nfev) == (0, 6)
    assert (done.out + done.err).count("Best value") == done.out.count("Best value") == 1
    code, answer = run_json(study, "--max-evals", 9)
    assert (code, answer["nfev"], answer["status"]) == (0, 9, "max_evals")
    assert paropt.load(answer["run_dir"]).params == answer["params"]
    assert paropt.load(answer["run_dir"]).history.start[0] == stored.history.start[0]


def test_flags(tmp_path, monkeypatch):
    study = write(tmp_path / "project")
    monkeypatch.chdir(tmp_path)
    flags = ("--run-dir", "here", "--seed", 0, "--width", 3, "--solver", "cmaes", "--target", 0.5)
    _, answer = run_json(study, *flags, "--max-time", 600)
    assert [answer[key] for key in ("seed", "width", "solver", "status")] == [
        0,
        3,
        "cmaes",
        "target",
    ]
    assert (tmp_path / "here" / "journal.jsonl").exists()
    (tmp_path / "known.csv").write_text("x,fun\n0.3,0\n")
    assert run_json(study, "--warm-start", "known.csv")[1]["fun"] == 0


def test_a_changed_objective_needs_a_decision(tmp_path):
    study = write(tmp_path)
    command("run", study)
    write(tmp_path, model_py="def loss(p): return 7")
    refused = command("run", study)
    assert refused.code == 2 and "--accept-changes" in refused.err
    assert run_json(study, "--accept-changes")[1]["fun"] < 1
    assert run_json(study, "--fresh")[1]["fun"] == 7


@pytest.mark.parametrize("backend", ["serial", "processes"])
def test_json_stands_alone_whatever_prints(tmp_path, backend):
    study = write(tmp_path, model_py=NOISY)
    with start_paropt("run", study, "--json", "--backend", backend, "--workers", "1") as process:
        out, err = process.communicate()
    assert (process.returncode, json.loads(out)["nfev"]) == (0, 6)
    assert all(word in err for word in ("importing", "Python", "child", "leaving"))


@pytest.mark.parametrize(
    ("files", "code", "message"),
    [
        ({"model_py": "def loss(p): return typo"}, 1, "NameError: name 'typo'"),
        ({"model_py": "def loss(p): pass"}, 1, "NoneType"),
        ({"model_py": "def loss(p): raise ValueError('\\x1b[2J')"}, 1, r"\x1b[2J"),
        ({"model_py": "def loss(p)"}, 2, "SyntaxError"),
        ({"study_toml": STUDY + "sead = 1"}, 2, "Did you mean 'seed'"),
        ({"study_toml": STUDY.replace('python = "model.py:loss', 'command = "ehco')}, 2, "'echo'"),
    ],
)
def test_an_error_has_its_exit_code_and_one_object(tmp_path, files, code, message):
    done = command("run", write(tmp_path, **files), "--json")
    assert (done.code, json.loads(done.out)["status"]) == (code, "failed")
    assert message in done.err and "paropt/cli" not in done.err and "\x1b" not in done.err


def test_a_warning_is_one_line(tmp_path):
    text = STUDY.replace('python = "model.py:loss', 'command = "echo 1')
    done = command("run", write(tmp_path, study_toml=text))
    assert done.err.startswith("Warning: The variable 'x' is used nowhere")
    assert done.code == 0 and "ParoptWarning" not in done.err


def test_a_full_disk_still_reports_the_best_point(tmp_path):
    model = """\
        import resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
        def loss(p): return p["x"]
        """
    with start_paropt("run", write(tmp_path, model_py=model), "--max-evals", "500") as process:
        out, _ = process.communicate()
    assert process.returncode == 1 and "Status: failed" in out and "Best value" in out


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_the_best_so_far(tmp_path, blow):
    model = """\
        import paropt, time
        def loss(p):
            if paropt.current_evaluation().id > 0:
                open("waiting", "w").close()
                time.sleep(600)
            return 5
        """
    with start_paropt("run", write(tmp_path, model_py=model), "--json") as process:
        wait_for((tmp_path / "waiting").exists)
        process.send_signal(blow)
        answer = json.loads(process.communicate()[0])
    assert (process.returncode, answer["status"], answer["fun"]) == (130, "interrupted", 5)


def test_a_second_ctrl_c_ends_a_run_that_is_stuck(tmp_path):
    solver = """\
        import time
        def search(problem, rng):
            yield [problem.x0]
            open("waiting", "w").close()
            time.sleep(600)
        """
    with start_paropt("run", write(tmp_path, mine_py=solver), "--solver", "mine.py:search") as run:
        wait_for((tmp_path / "waiting").exists)
        run.send_signal(signal.SIGTERM)  # two of one kind might arrive as one
        with pytest.raises(subprocess.TimeoutExpired):
            run.wait(0.5)
        run.send_signal(signal.SIGINT)
        _, err = run.communicate()
    assert run.returncode == 130 and "Traceback" not in err


def test_ctrl_c_during_the_import(tmp_path):
    done = command("run", write(tmp_path, model_py="raise KeyboardInterrupt"))
    assert (done.code, done.err) == (130, "Interrupted.\n")


def test_help_loads_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "paropt", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "pydantic", "ray", "rich"}
    assert all(name in done.stdout for name in ("init", "check", "run", "show", "submit"))
