"""What the Ray back end asks of a cluster, and what it gives back."""

import os
import time

import pytest
from core_helpers import batches, random_search, sphere, wait_for
from ray_nodes import free_port
from ray_session import running_ray

import paropt
from paropt.backends.ray.demand import Demand

OFFER = {"CPU": 2, "GPU": 1, "licence": 1}


@pytest.fixture(scope="module")
def ray():
    import ray

    with running_ray(cpus=2, num_gpus=1, resources={"licence": 1}):
        yield ray


def is_all_free(ray):
    return all(ray.available_resources().get(name) == count for name, count in OFFER.items())


@pytest.mark.ray
def test_an_evaluation_holds_what_it_asks_for_until_the_end(ray):
    def objective(x):
        return {"x": x[0], "gpu": float(os.environ["CUDA_VISIBLE_DEVICES"])}

    def watch(_):
        wait_for(lambda: not {"GPU", "licence"} & ray.available_resources().keys())

    backend = paropt.Ray(gpus=1, resources={"licence": 1})
    options = {"solver": random_search, "max_evals": 3, "output": "x", "callback": watch}
    result = paropt.minimize(objective, [(0, 1)], backend=backend, **options)
    assert (result.width, result.history.outputs["gpu"].tolist()) == (1, [0, 0, 0])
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
    [({"cpus": 3}, "needs 3 CPU.* have 2 CPU"), ({"resources": {"dongle": 1}}, "0 dongle")],
)
def test_a_request_that_no_node_fits_is_explained(ray, needs, says):
    backend = paropt.Ray(patience=0.5, **needs)
    with pytest.warns(paropt.ParoptWarning, match=says), pytest.raises(paropt.RunError, match=says):
        paropt.minimize(sphere, [(0, 1)], backend=backend, max_evals=5)


@pytest.mark.parametrize(
    "options",
    [{"cpus": -1}, {"gpus": 1.5}, {"resources": {"GPU": 1}}, {"address": "http://head:8265"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(paropt.InputError, match=next(iter(options))):
        paropt.Ray(**options)


def test_a_dead_address_is_refused_before_ray_tries_it():
    from paropt.backends.ray.session import _knock

    with pytest.raises(paropt.RunError, match="No Ray head answers"):
        _knock(f"127.0.0.1:{free_port()}")


def test_demand_follows_the_work_up_at_once_and_down_within_a_minute():
    demand = Demand(None, can_grow=True, now=0)
    assert demand.wanted(points=1000, chunks=4, room=8, now=0) == 8  # cheap: no new node
    assert demand.wanted(points=40, chunks=40, room=8, now=1) == 40
    assert demand.wanted(points=10**6, chunks=10**6, room=100, now=2) == 200
    assert demand.wanted(points=3, chunks=3, room=200, now=31) == 200
    assert demand.wanted(points=3, chunks=3, room=200, now=62) == 3
    assert Demand(5, can_grow=True, now=0).wanted(points=40, chunks=40, room=8, now=0) == 5
