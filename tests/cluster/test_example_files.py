"""The cluster files that ship with paropt, checked as far as that goes without launching them."""

import shlex
from pathlib import Path

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "clusters"


@pytest.mark.parametrize(
    "path", [ROOT / "cluster.yaml", EXAMPLES / "on-premise.yaml"], ids=["aws", "own"]
)
def test_ray_accepts_the_file_and_adds_no_unsafe_default(path):
    config = prepare_config(yaml.safe_load(path.read_text()))
    validate_config(config)
    commands = " ".join(str(value) for key, value in config.items() if key.endswith("commands"))
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in commands
    assert "0.0.0.0" not in commands and "ray-wheels" not in commands
    assert "2.61.0" in commands + str(config["docker"])


def test_the_aws_cluster_scales_from_nothing():
    kinds = yaml.safe_load((ROOT / "cluster.yaml").read_text())["available_node_types"]
    assert kinds["head"]["resources"] == {"CPU": 0}
    assert kinds["worker"]["min_workers"] == 0 < kinds["worker"]["max_workers"]


def test_the_rayjob_keeps_its_run_on_the_volume():
    claim, job = yaml.safe_load_all((EXAMPLES / "rayjob.yaml").read_text())
    pod = job["spec"]["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]
    words = shlex.split(job["spec"]["entrypoint"])
    [mount], [volume] = pod["containers"][0]["volumeMounts"], pod["volumes"]
    assert Path(words[words.index("--run-dir") + 1]).is_relative_to(mount["mountPath"])
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
