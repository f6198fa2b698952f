"""What the Ray back end asks of a cluster, and what it gives back."""

import os
import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from core_helpers import batches, random_search, sphere, wait_for
from ray_nodes import node
from ray_session import running_ray

import paropt
from paropt.backends.ray import actors, gateway, sharing
from paropt.backends.ray.actors import OBSERVER, Demand, Observer

OFFER = {"CPU": 2, "GPU": 1, "licence": 1}


@pytest.fixture(scope="module")
def ray():
    import ray

    with running_ray(cpus=2, num_gpus=1, resources={"licence": 1}):
        yield ray


def is_all_free(ray):
    return all(ray.available_resources().get(name) == count for name, count in OFFER.items())


@pytest.mark.ray
def test_an_evaluation_holds_what_it_asks_for_until_the_end_and_no_more(ray):
    def objective(x):
        if x[0] == 1:
            held = b"x" * 400 * 2**20
            time.sleep(len(held))
        return {"x": x[0], "gpu": float(os.environ["CUDA_VISIBLE_DEVICES"])}

    def watch(_):
        wait_for(lambda: not {"GPU", "licence"} & ray.available_resources().keys())
        assert ray.cluster_resources()["memory"] - ray.available_resources()["memory"] == 3e8

    backend = paropt.Ray(gpus=1, resources={"licence": 1}, memory="300 MB")
    options = {"solver": batches([0], [1, 2], [3]), "output": "x", "callback": watch}
    result = paropt.minimize(objective, [(0, 9)], backend=backend, **options)
    assert (result.width, list(result.history.errors)) == (1, [1])
    assert "memory" in result.history.errors[1] and result.history.outputs["gpu"][2] == 0
    assert ray.is_initialized()
    wait_for(lambda: is_all_free(ray))


@pytest.mark.ray
def test_waiting_points_are_demand_that_the_autoscaler_sees(ray, tmp_path):
    from ray.autoscaler.v2.sdk import get_cluster_status

    address, gate = ray.get_runtime_context().gcs_address, tmp_path / "gate"

    def unmet():
        demands = get_cluster_status(address).resource_demands.ray_task_actor_demand
        return sum(group.count for demand in demands for group in demand.bundles_by_count)

    class Watcher:
        def update(self, progress):
            if progress.busy == 2 and unmet() == 3:
                gate.touch()

        def close(self, progress):
            pass

    def objective(x):
        while not gate.exists():
            time.sleep(0.05)
        return x[0]

    options = {"solver": batches(range(5)), "progress": Watcher(), "max_time": 90}
    assert paropt.minimize(objective, [(0, 9)], backend="ray", **options).nfev == 5
    wait_for(lambda: is_all_free(ray) and not unmet())


@pytest.mark.ray
@pytest.mark.parametrize(
    ("needs", "says"),
    [
        ({"cpus": 3}, "needs 3 CPU.* have 2 CPU"),
        ({"resources": {"dongle": 1}}, "0 dongle"),
        ({"memory": "90 TB"}, "90,000 GB of memory"),
    ],
)
def test_a_request_that_no_node_fits_is_explained(ray, brisk, needs, says):
    backend = paropt.Ray(patience=0.05, **needs)
    with pytest.warns(paropt.ParoptWarning, match=says), pytest.raises(paropt.RunError, match=says):
        paropt.minimize(sphere, [(0, 1)], backend=backend, max_evals=5)


class Until:
    """A watcher and a callback: it knows the run's workers, and stops the run when told to."""

    def __init__(self):
        self.workers, self.nfev, self.waited_for, self.over = 0, 0, set(), threading.Event()

    def update(self, progress):
        self.workers, self.nfev = progress.workers, progress.result.nfev

    def close(self, progress):
        pass

    def run(self, name, objective=None, **options):
        OBSERVER.set(Observer(name, self.waited_for.add))
        return paropt.minimize(
            objective or (lambda x: time.sleep(0.05) or x[0]),
            [(0, 1)],
            **{"backend": "ray", "solver": random_search, "width": 4, "max_time": 120, **options},
            progress=self,
            callback=lambda _: self.over.is_set(),
        )


@pytest.fixture
def brisk(monkeypatch):
    for name, seconds in {
        "_REVIEW_INTERVAL": 0.1,
        "_REGISTRY_DELAY": 0.2,
        "_LEAST_TURN": 0.3,
    }.items():
        monkeypatch.setattr(actors, name, seconds)
    monkeypatch.setattr(sharing, "_REQUEST_DELAY", 0.2)


@pytest.mark.ray
def test_two_runs_share_the_workers_and_the_last_gets_them_all(ray, brisk):
    first, second = Until(), Until()
    with ThreadPoolExecutor() as threads:
        try:
            runs = [threads.submit(first.run, "first")]
            wait_for(lambda: first.workers == 2)
            runs.append(threads.submit(second.run, "second"))
            wait_for(lambda: (first.workers, second.workers) == (1, 1) and second.nfev > 8)
            first.over.set()
            wait_for(lambda: second.workers == 2)
        finally:
            first.over.set()
            second.over.set()
    assert any("workers of first" in reason for reason in second.waited_for)
    assert all(run.result().history.attempts.max() == 1 for run in runs)
    wait_for(lambda: is_all_free(ray) and not ray.util.list_named_actors(all_namespaces=True))


@pytest.mark.ray
@pytest.mark.slow
def test_two_runs_take_turns_with_one_licence(ray, brisk):
    first, second, backend = Until(), Until(), paropt.Ray(resources={"licence": 1})
    with ThreadPoolExecutor() as threads:
        try:
            threads.submit(first.run, "first", backend=backend)
            wait_for(lambda: first.nfev)
            threads.submit(second.run, "second", backend=backend)
            wait_for(lambda: second.nfev)
            before = first.nfev
            wait_for(lambda: first.nfev > before)
        finally:
            first.over.set()
            second.over.set()


@pytest.mark.ray
def test_a_node_that_cannot_load_the_objective_is_left_out(ray, brisk):
    def load():
        if "BROKEN_NODE" in os.environ:
            raise ImportError("libsolver.so is missing")
        return lambda x: time.sleep(0.05) or x[0]

    class Objective:
        def __call__(self, x):
            return x[0]

        def __reduce__(self):
            return load, ()

    until, address = Until(), ray.get_runtime_context().gcs_address
    only_there = paropt.Ray(resources={"there": 1})
    with node(f"--address={address}", "--num-cpus=1", '--resources={"there": 1}', BROKEN_NODE="1"):
        with pytest.warns(paropt.ParoptWarning, match="(?s)node is left out.*libsolver") as warned:
            until.over.is_set = lambda: len(warned) > 0
            result = until.run("run", Objective())
        assert (result.status, result.failures, len(warned)) == ("stopped", 0, 1)
        with pytest.raises(paropt.ObjectiveError, match=r"On the Ray node .* libsolver"):
            Until().run("run", Objective(), backend=only_there)


@pytest.mark.parametrize("module", [None, threading], ids=["gone", "changed"])
def test_a_ray_with_other_private_modules_still_serves(monkeypatch, module):
    monkeypatch.setitem(sys.modules, "ray._private.state", module)
    assert gateway.autoscaler_node_types() == []


def test_no_other_file_uses_rays_private_modules():
    files = Path(paropt.__file__).parent.rglob("*.py")
    assert [file.name for file in files if re.search(r"\bray\._", file.read_text())] == [
        "gateway.py"
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"cpus": -1},
        {"gpus": 1.5},
        {"memory": 2},
        {"resources": {"GPU": 1}},
        {"address": "http://head:8265"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(paropt.InputError, match=next(iter(options))):
        paropt.Ray(**options)


def test_two_amounts_of_memory_are_refused():
    with pytest.raises(paropt.InputError, match="in one place"):
        paropt.minimize(sphere, [(0, 1)], backend=paropt.Ray(memory="1 GB"), memory="2 GB")


def test_demand_follows_the_work_up_at_once_and_down_within_a_minute():
    demand = Demand(None, can_grow=True, now=0)
    assert demand.wanted(points=1000, chunks=4, room=8, now=0) == 8  # cheap: no new node
    assert demand.wanted(points=40, chunks=40, room=8, now=1) == 40
    assert demand.wanted(points=10**6, chunks=10**6, room=100, now=2) == 200
    assert demand.wanted(points=3, chunks=3, room=200, now=31) == 200
    assert demand.wanted(points=3, chunks=3, room=200, now=62) == 3
    assert Demand(5, can_grow=True, now=0).wanted(points=40, chunks=40, room=8, now=0) == 5


@pytest.mark.ray
def test_the_cases_of_a_point_share_the_cluster_and_their_folders_come_back(ray, tmp_path):
    command = paropt.Command(["sh", "-c", "echo {{case}} > name; echo {{x0}}{{case.digit}}"])
    cases = {"calm": {"digit": 1}, "gust": {"digit": 2}}
    options = {"cases": cases, "output": "max(objective)", "solver": batches([2, 1])}
    result = paropt.minimize(command, [(0, 9)], backend="ray", run_dir=tmp_path, **options)
    assert (result.width, result.nfev, result.history.fun.tolist()) == (1, 4, [2.02, 1.02])
    assert [(tmp_path / "best" / name / "name").read_text() for name in cases] == [
        "calm\n",
        "gust\n",
    ]
