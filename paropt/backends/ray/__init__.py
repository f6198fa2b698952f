"""The Ray back end, in which each Ray actor hosts one worker process.

- ``options`` has the public class ``Ray``, which opens the back end.
- ``actors`` is the back end. It decides how many actors the run has.
- ``nodes`` knows how many workers the nodes fit, and on which nodes a worker cannot start.
- ``sharing`` decides when the run gives up workers to other runs.
- ``gateway`` makes every call to Ray, in a process or thread of its own.
- ``proxy`` is the class that runs in each actor.
- ``archive`` packs the folders that are sent from a node to the driver.

The driver's thread never calls Ray, so a Ray that hangs cannot block it.
"""

from paropt.backends.ray.options import Ray

__all__ = ["Ray"]
