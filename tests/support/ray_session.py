"""A small Ray for tests, with a token and a temporary folder of its own."""

import contextlib
import os
import secrets
import signal
from unittest.mock import patch

from paropt.system.process_tree import guarded

TOKEN = secrets.token_hex(32)  # one for the process: Ray keeps the first that it reads
OBJECT_STORE = 200 * 2**20


def ray_environment(folder):
    """The variables for a process that starts or joins a test's Ray. ``folder`` must be short."""
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": TOKEN,
        "RAY_TMPDIR": str(folder),
        "RAY_USAGE_STATS_ENABLED": "0",
        "PYTHONUNBUFFERED": "1",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


@contextlib.contextmanager
def running_ray(cpus=4, **options):
    """Starts Ray in this process, as a caller of paropt would, and yields its address.

    ``options`` go to ``ray.init``. A child process can attach by that address.
    """
    import ray

    sigterm = signal.getsignal(signal.SIGTERM)
    with guarded() as (folder, mark), patch.dict(os.environ, ray_environment(folder)):
        os.environ.pop("RAY_ADDRESS", None)
        try:
            # The mark is for Ray's processes, not for those that tests start later.
            with patch.dict(os.environ, {mark: "1"}):
                context = ray.init(
                    "local",
                    num_cpus=cpus,
                    include_dashboard=False,
                    object_store_memory=OBJECT_STORE,
                    log_to_driver=False,
                    **options,
                )
            signal.signal(signal.SIGTERM, sigterm)
            yield context.address_info["gcs_address"]
        finally:
            ray.shutdown()
            signal.signal(signal.SIGTERM, sigterm)
