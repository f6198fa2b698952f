"""What the client does before a cluster answers: the upload, the requirements and the address."""

import io
import shutil
import subprocess
import sys
import zipfile

import pytest
from core_helpers import random_search, sphere
from ray_nodes import free_port

import paropt
from paropt.cluster.merge import covers, take_over
from paropt.cluster.package import pack_study
from paropt.cluster.requirements import own_requirements, study_requirements
from paropt.study import read_study

STUDY = '[objective]\npython = "{}:loss"\n{}\n[variables]\na = [0, 1]\n'


def study_with(folder, files, model="model.py", keys=""):
    files = {"study.toml": STUDY.format(model, keys), model: "def loss(p): return 1", **files}
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return read_study(folder)


def shipped(study):
    archive = zipfile.ZipFile(io.BytesIO(pack_study(study, None).data))
    assert "paropt/cluster/job.py" in archive.namelist()
    names = (name.partition("/") for name in archive.namelist())
    return {rest for top, _, rest in names if top == "shipped-study"}


def test_an_ignored_simulator_travels_but_runs_environments_and_secrets_stay(tmp_path):
    travels = {".gitignore": "build/", "build/solver": "", ".paroptignore": "*.vtk\nold/big\n"}
    stays = [".env", "deep/.env.local", "runs/study/best/x", "elsewhere/journal.jsonl"]
    stays += ["py/pyvenv.cfg", "py/bin/python", "conda/conda-meta/x", ".git/config"]
    stays += ["deep/mesh.vtk", "old/big/x"]
    study = study_with(tmp_path, travels | dict.fromkeys(stays, ""))
    assert shipped(study) == {"study.toml", "model.py", *travels}


def test_of_the_folder_above_only_what_the_study_names_travels(tmp_path):
    files = {"../lib/helper.py": "", "../lib/notes.txt": "", "../other/x.py": ""}
    study = study_with(tmp_path / "study", files, model="../lib/model.py")
    assert shipped(study) == {"study/study.toml", "lib/model.py", "lib/helper.py"}


def test_pip_is_never_asked_for_paropt_or_ray(tmp_path):
    files = {
        "requirements.txt": "scipy>=1  # for odeint\nParopt==0.1\n-r more.txt\n./wheels/own.whl\n",
        "more.txt": "paropt[all] @ https://example.com/p.whl\nray[default]\nparopt-plugin\n",
    }
    *named, local = study_requirements(study_with(tmp_path, files), "there")
    assert named == ["scipy>=1", "paropt-plugin"]
    assert local.endswith("/there/./wheels/own.whl")
    assert any(line.startswith("numpy") for line in own_requirements())
    assert not any(line.startswith(("ray", "paropt", "pytest")) for line in own_requirements())


def test_a_closed_port_is_explained():
    address = f"http://127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "paropt", "jobs", "--address", address]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert address in done.stderr and "ray start --head" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("address", ["ray://head:10001", "http://me:secret@head", "head:port", ""])
def test_an_address_that_is_no_dashboards(address):
    with pytest.raises(paropt.InputError) as refusal:
        paropt.Cluster(address)
    assert "secret" not in str(refusal.value)


def test_a_copy_replaces_only_a_run_that_it_continues(tmp_path):
    def run(name, max_evals, seed=1):
        options = {"solver": random_search, "backend": "serial", "run_dir": tmp_path / name}
        paropt.minimize(sphere, [(0, 1)], max_evals=max_evals, seed=seed, **options)
        return tmp_path / name

    short = run("short", 5)
    shutil.copytree(short, tmp_path / "long")
    long, other = run("long", 9), run("other", 9, seed=2)
    with (short / "journal.jsonl").open("a") as journal:
        journal.write('{"type":"evalua')
    assert covers(long, short)
    assert not covers(short, long) and not covers(other, short)
    (short / "notes.txt").write_text("mine")
    take_over(long, short)
    assert paropt.load(short).nfev == 9 and (short / "notes.txt").read_text() == "mine"
