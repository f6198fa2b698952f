"""The ngspice study on a cluster of separate hosts. ``support/ray_hosts.py`` has the story."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ray_hosts

import paropt
from paropt.study import read_study
from paropt.system.process_tree import guarded


@pytest.mark.ray
@pytest.mark.timeout(600)
@pytest.mark.parametrize("death", ["crash", pytest.param("silence", marks=pytest.mark.slow)])
def test_a_host_dies_another_joins_and_the_history_is_the_local_one(tmp_path, death):
    if missing := [tool for tool in ("unshare", "ip", "ngspice") if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}")
    if subprocess.run([*ray_hosts.ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces")
    study, example = tmp_path / "private/study", Path(__file__).parents[2] / "examples/ngspice"
    shutil.copytree(example, study, ignore=shutil.ignore_patterns("runs"))
    with guarded() as (ray_folder, _):
        story = [sys.executable, ray_hosts.__file__, tmp_path, ray_folder, death]
        subprocess.run([*ray_hosts.ISOLATED, *story], cwd=tmp_path, check=True)

    run = tmp_path / "private/run"
    fetched, local = (
        paropt.load(run),
        read_study(study).run(backend="serial", max_evals=ray_hosts.EVALUATIONS),
    )
    np.testing.assert_array_equal(fetched.history.x, local.history.x)
    np.testing.assert_array_equal(fetched.history.fun, local.history.fun)
    assert (fetched.nfev, fetched.failures) == (ray_hosts.EVALUATIONS, 0)
    records = map(json.loads, (run / "journal.jsonl").read_text().splitlines())
    hosts = {record["worker"].partition("@")[2] for record in records if "worker" in record}
    assert hosts == {"10.77.0.2", "10.77.0.3"}
    written = re.search(r"^C1 \S+ \S+ (\S+)", (run / "best/filter.cir").read_text(), re.M)[1]
    assert float(written) == pytest.approx(fetched.params["C1"], rel=1e-12, abs=0)
