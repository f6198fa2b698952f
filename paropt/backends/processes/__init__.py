"""The local pool. ``pool`` and ``worker`` run in the driver, and ``worker_main`` in each worker."""
