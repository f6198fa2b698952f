"""Runs a study as a job on a Ray cluster. Ray's Jobs API is the server; ``Cluster`` is the client.

These files run on the user's machine:

- ``client`` has the public class ``Cluster``.
- ``package`` builds the upload, and lists what pip is to install.
- ``dashboard`` makes the HTTP calls to the head node.
- ``status`` and ``logs`` turn the head's answers into a job's status and its log.

These files run on the head node:

- ``job`` is the driver of a submitted study.
- ``head`` has the errands, which are short jobs that do what the Jobs API has no call for.

``merge`` runs on both sides. It updates a run folder from a newer copy of the same run.
"""

from paropt.cluster.client import Cluster

__all__ = ["Cluster"]
