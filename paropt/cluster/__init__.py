"""A study as a job on a Ray cluster. Ray's Jobs API is the server; ``Cluster`` is the client."""

from paropt.cluster.client import Cluster

__all__ = ["Cluster"]
