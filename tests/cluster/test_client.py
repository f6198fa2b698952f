"""What the client does before a cluster answers: the upload, the requirements and the address."""

import io
import random
import subprocess
import sys
import zipfile

import pytest
from ray_nodes import free_port, run_command

import paropt
from paropt.cluster import client, dashboard, package
from paropt.cluster.package import pack_study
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
    archive = zipfile.ZipFile(io.BytesIO(pack_study(study, None, {}).data))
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


def test_a_file_that_the_study_names_travels_whatever_is_ignored(tmp_path):
    files = {".paroptignore": "*.csv", "in.csv": "", "other.csv": "", ".env": ""}
    files["study.toml"] = (
        '[objective]\ncommand = "cat {{a}}"\nfiles = ["in.csv", ".env"]\n[variables]\na = [0, 1]'
    )
    assert {"in.csv", "other.csv", ".env"} & shipped(study_with(tmp_path, files)) == {"in.csv"}


def test_an_oversized_upload_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(package, "LARGEST", 2**20)
    (tmp_path / "mesh.bin").write_bytes(random.Random(0).randbytes(2**21))
    with pytest.raises(paropt.InputError, match=r"(?s)\.paroptignore.* 2\.0 MiB .*mesh\.bin"):
        shipped(study_with(tmp_path, {}))


def test_an_errand_needs_no_library(tmp_path):
    zipfile.ZipFile(io.BytesIO(dashboard._errand_package())).extractall(tmp_path)
    subprocess.run(
        [sys.executable, "-SE", "-c", "import paropt.cluster.head"], cwd=tmp_path, check=True
    )


def test_a_closed_port_is_explained_and_is_no_failed_study(monkeypatch, capsys):
    monkeypatch.setattr(dashboard, "_PATIENCE_AT_FIRST", 0.2)
    address = f"http://127.0.0.1:{free_port()}"
    answer = run_command(capsys, "status", "a-job", "--json", "--address", address, code=1)
    assert answer["status"] == "unknown"
    assert address in answer["message"] and "ray start --head" in answer["message"]


def test_a_job_that_is_found_stopped_after_the_deadline_is_no_error(monkeypatch):
    metadata = {"paropt_run_dir": "/run", "paropt_study": "study.toml"}
    details = {"type": "SUBMISSION", "submission_id": "a-job", "status": "STOPPED"}
    monkeypatch.setattr(dashboard.Dashboard, "job", lambda *_: {**details, "metadata": metadata})
    monkeypatch.setattr(client, "_STOP_TIMEOUT", -1)
    assert paropt.Cluster(f"127.0.0.1:{free_port()}").stop("a-job").status == "interrupted"


@pytest.mark.parametrize("address", ["ray://head:10001", "http://me:secret@head", "head:port", ""])
def test_an_address_that_is_no_dashboards(address):
    with pytest.raises(paropt.InputError) as refusal:
        paropt.Cluster(address)
    assert "secret" not in str(refusal.value)


def test_a_misspelt_option_of_submit_is_refused_with_the_right_name():
    with pytest.raises(paropt.InputError, match=r"no option 'max_eval'.*'max_evals'"):
        paropt.Cluster("http://127.0.0.1:1").submit("study.toml", max_eval=3)
