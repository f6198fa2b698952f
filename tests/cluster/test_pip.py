"""What pip installs for a job on a real Ray. Each environment takes Ray some seconds to make."""

import re
import shutil

import pytest
from core_helpers import wait_for
from ray_nodes import all_ray_jobs, head, node
from ray_session import TOKEN
from ray_wheels import WHEEL, study_folder, write, write_wheel

import paropt

pytestmark = [pytest.mark.ray, pytest.mark.slow, pytest.mark.timeout(900)]

# A build back end in the project's own folder, so that pip needs no index.
PROJECT = {
    "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "back"\nbackend-path = ["."]',
    "back.py": "import glob, shutil, time\n"
    "def build_wheel(folder, *_, **__):\n"
    "    time.sleep(float(open('seconds').read()))\n"
    "    return shutil.copy(glob.glob('*.whl')[0], folder).rpartition('/')[2]",
    "seconds": "0",
}


@pytest.fixture
def folder(tmp_path):
    return study_folder(tmp_path)


def test_a_slow_pip_ends_within_the_heads_limit_and_says_how_to_raise_it(folder, monkeypatch):
    write(folder / "project", {**PROJECT, "seconds": "3600"})
    write(folder, {"requirements.txt": "./project"})
    monkeypatch.setenv("RAY_AUTH_TOKEN", TOKEN)
    with head(1, folder / "runs", RAY_JOB_START_TIMEOUT_SECONDS="40", PIP_NO_INDEX="1") as started:
        cluster = paropt.Cluster(started.url)
        message = cluster.wait(cluster.submit(folder)).message
        configs = (job["runtime_env"].get("config") for job in all_ray_jobs(started.url))
        limits = [config["setup_timeout_seconds"] for config in configs if config]
    assert limits == [40]
    assert re.search(r"(?s)pip did not finish.*RAY_JOB_START_TIMEOUT_SECONDS", message)


@pytest.fixture(scope="module")
def ray_head(tmp_path_factory):
    """It has an older build of a package ``preinstalled``."""
    site = tmp_path_factory.mktemp("site")
    shutil.unpack_archive(write_wheel(site, "", "preinstalled"), site, "zip")
    environment = {"PIP_NO_INDEX": "1", "PYTHONPATH": str(site)}
    with head(1, tmp_path_factory.mktemp("runs"), **environment) as started:
        yield started


def test_a_rebuilt_wheel_runs_and_its_old_values_are_not_resumed(cluster, folder):
    write(folder, {"requirements.txt": f"wheels/{WHEEL}", ".paroptignore": "wheels"})
    write_wheel(folder / "wheels", "VALUE = 1")
    job = cluster.submit(folder)
    assert "pip" in cluster.status(job).waiting_for
    assert cluster.wait(job).fun == 1
    write_wheel(folder / "wheels", "VALUE = 2")
    refused = cluster.wait(cluster.submit(folder))
    assert refused.status == "failed" and re.search(f"{WHEEL} changed.*--fresh", refused.message)
    assert cluster.wait(cluster.submit(folder, fresh=True)).fun == 2


def test_constraints_links_and_projects_work_as_with_local_pip(cluster, folder):
    for version in (1, 2):
        write_wheel(folder / "pip/links", f"VALUE = {version}", version=f"{version}.0")
    write(folder / "../project", PROJECT)
    write_wheel(folder / "../project", "VALUE = 10", "built")
    by_url = write_wheel(folder / "../far away", "VALUE = 100", "far")
    files = {
        "requirements.txt": f"-r pip/more.txt\n-e ../project\nfar @ {by_url.as_uri()}",
        "pip/more.txt": "-c constraints.txt\n--find-links links\nown",
        "pip/constraints.txt": "own<2\nray==1.0",
        "model.py": "import own, built, far\nloss = lambda p: own.VALUE + built.VALUE + far.VALUE",
    }
    write(folder, files)
    status = cluster.wait(cluster.submit(folder))
    assert status.fun == 111, status.message


def test_a_wheel_of_a_version_that_the_head_has_is_installed_all_the_same(cluster, folder):
    wheel = write_wheel(folder, "", "preinstalled")
    model = (
        "import glob, sys\nloss = lambda p: len(glob.glob(sys.prefix + '/lib/*/*/preinstalled.py'))"
    )
    write(folder, {"requirements.txt": wheel.name, "model.py": model})
    assert cluster.wait(cluster.submit(folder)).fun == 1


def test_a_study_goes_on_when_a_node_joins_whose_pip_fails(cluster, ray_head, folder):
    write(folder, {"requirements.txt": write_wheel(folder, "VALUE = 1").name})
    write(folder, {"model.py": "import own, time\nloss = lambda p: time.sleep(0.2) or p['a']"})
    job = cluster.submit(folder, max_evals=10_000, width=4, solver="cmaes")
    wait_for(lambda: cluster.status(job).nfev, 300)
    with node(f"--address={ray_head.address}", "--num-cpus=2", PIP_REQUIRE_HASHES="1"):
        wait_for(lambda: "node is left out" in cluster.logs(job), 300)
        before = cluster.status(job).nfev
        wait_for(lambda: cluster.status(job).nfev > before + 20)
        status = cluster.stop(job)
    assert (status.status, status.failures) == ("interrupted", 0)
    assert "--require-hashes" in cluster.logs(job)
    assert cluster.logs(job).count("node is left out") == 1


def test_a_requirement_that_does_not_exist_is_named(cluster, folder):
    write(folder, {"requirements.txt": "no-such-package"})
    job = cluster.submit(folder)
    assert "no-such-package" in "".join(cluster.follow(job))
    assert "no-such-package" in cluster.status(job).message
