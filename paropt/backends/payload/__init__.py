"""What a worker is sent, so that the objective gives there what it would give in the driver.

cloudpickle sends the values, and the script's classes. This package adds what cloudpickle leaves
out: the state of the user's modules and of the process.

The driver finds all that the objective can reach (``reach``), through the variables (``slots``)
that its code names (``syntax``), and pickles it (``reducers``, ``pickling``, ``memmaps``). A worker
imports the user's modules from a snapshot of their source (``sources``, ``importer``), gives each
variable the driver's value (``rebuild``), and adopts the driver's ``settings`` and ``logs``.
``packing`` is the way in. The check on resume compares the same slots.
"""

from paropt.backends.payload.packing import Payload, pack

__all__ = ["Payload", "pack"]
