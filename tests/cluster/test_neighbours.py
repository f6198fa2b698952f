"""Jobs and points that want the same worker, or the same memory."""

import shutil
import time

import psutil
import pytest
from core_helpers import wait_for
from ray_nodes import calls, head
from ray_session import TOKEN, running_ray

import paropt

pytestmark = [pytest.mark.ray, pytest.mark.slow]


def test_a_second_study_says_what_it_waits_for_and_gets_its_turn(cluster, command, study, tmp_path):
    (tmp_path / "hold-3").touch()
    other = shutil.copytree(study.parent, tmp_path / "other")
    (other / "model.py").write_text("def loss(p): return p['a']")
    study.with_name("model.py").write_text(
        study.with_name("model.py")
        .read_text()
        .replace("    secret =", "    time.sleep(0.5)\n    secret =")
    )
    first = cluster.submit(study, solver="rd", max_evals=10_000)
    wait_for(lambda: cluster.status(first).nfev == 3)
    second = cluster.submit(other)
    wait_for(lambda: first in cluster.status(second).waiting_for)
    said = command("status", second)
    assert (
        f"It is waiting for its share of the workers of {first}" in said and "going on" not in said
    )
    (tmp_path / "hold-3").unlink()
    assert cluster.wait(second).nfev == 40
    before = cluster.status(first).nfev
    wait_for(lambda: cluster.status(first).nfev > before)
    assert cluster.stop(first).status == "interrupted"
    ids = [id for id, _ in calls(tmp_path)]
    assert len(ids) == len(set(ids))


HOG = """
import os, time, paropt

def loss(p):
    id, held = paropt.current_evaluation().id, []
    with open({control!r} + "/calls", "a") as calls:
        print(id, os.getpid(), file=calls)
    while id == 1 and len(open({control!r} + "/calls").readlines()) < 3:
        time.sleep(0.02)
    while id == 1 and len(held) < 60:  # 3 GB at most, whatever happens
        held.append(b"x" * 50_000_000)
        time.sleep(0.05)
    while id < 3 and not os.path.exists({control!r} + "/go"):
        time.sleep(0.02)
    return p["a"]
"""


def test_a_point_that_fills_its_node_fails_alone(study, tmp_path, monkeypatch):
    """The node is full, for Ray, at 3.5 GB above what the machine uses now."""
    memory = psutil.virtual_memory()
    threshold = (memory.total - memory.available + 3.5e9) / memory.total
    assert threshold < 0.8, "This test needs more free memory."
    study.with_name("model.py").write_text(HOG.format(control=str(tmp_path)))
    monkeypatch.setenv("RAY_AUTH_TOKEN", TOKEN)
    with head(3, tmp_path / "runs", RAY_memory_usage_threshold=str(threshold)) as started:
        cluster = paropt.Cluster(started.url)
        job = cluster.submit(study, solver="cmaes", workers=3, width=3, max_evals=6)
        wait_for(lambda: (status := cluster.status(job)).failures or status.ended)
        (tmp_path / "go").touch()
        assert cluster.wait(job).state == "succeeded"
        errors = cluster.fetch(job, tmp_path / "home").history.errors
    assert list(errors) == [1] and "memory" in errors[1]
    assert sorted(id for id, _ in calls(tmp_path)) == list(range(6))


def test_a_node_that_others_have_filled_is_named_as_out_of_memory(monkeypatch):
    monkeypatch.setenv("RAY_memory_usage_threshold", "0.001")
    with (
        running_ray(cpus=1),
        pytest.warns(paropt.ParoptWarning, match="ran out of memory"),
        pytest.raises(paropt.RunError, match=r"(?i)memory"),
    ):
        paropt.minimize(lambda x: time.sleep(60), [(0, 1)], backend="ray", max_evals=1)
