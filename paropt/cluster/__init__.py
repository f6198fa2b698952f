"""A study as a job on a Ray cluster. Ray's Jobs API is the server; ``Cluster`` is the client.

Here: ``package`` and ``requirements`` (what goes), ``dashboard`` and ``access`` (how), ``status``
and ``logs`` (what comes back). On the head: ``job`` drives a study, and ``head`` does the short
``errands``. On both, ``merge`` puts a newer copy of a run in the place of an older one.
"""

from paropt.cluster.client import Cluster

__all__ = ["Cluster"]
