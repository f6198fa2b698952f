"""All that paropt takes from Ray's private modules. A Ray that lacks any of it still serves."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Iterator
from contextlib import AbstractContextManager


def muted() -> AbstractContextManager[None]:
    """Ray prints its nodes' complaints on standard output, whatever ``log_to_driver`` says."""
    return _overridden("ray._private.worker", _worker_logs_enabled=False)


def settings_as_at_import(is_private: bool) -> AbstractContextManager[None]:
    """For a caller who imported Ray before ``session`` could set these in the environment."""
    settings = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
    if is_private:
        settings["ENABLE_RAY_CLUSTER"] = False
    return _overridden("ray._private.ray_constants", **settings)


def autoscaler_node_types() -> list[dict[str, float]]:
    """The resources of each kind of node that the autoscaler may start, if they can be learned."""
    with contextlib.suppress(Exception):
        config = importlib.import_module("ray._private.state").state.get_cluster_config()
        return [dict(group.resources) for group in config.node_group_configs if group.max_count]
    return []


@contextlib.contextmanager
def _overridden(module: str, **settings: bool) -> Iterator[None]:
    try:
        names = vars(importlib.import_module(module))
    except ImportError:
        names = {}
    before = {name: names[name] for name in settings if name in names}
    names.update({name: settings[name] for name in before})
    try:
        yield
    finally:
        names.update(before)
