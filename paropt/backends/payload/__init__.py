"""Packs what a worker needs, so that the objective gives there what it gives in the driver.

cloudpickle alone is not enough. It sends a function of an importable module by name, so a worker
would import the module afresh and miss what the program has changed in it. It also knows nothing of
settings such as NumPy's error state. This package adds both.

In the driver, ``packing.pack`` goes through these files:

- ``syntax`` finds the variables that a function uses.
- ``reach`` follows those variables from the objective, and finds all that it can reach.
- ``reducers`` says how each kind of value is taken apart and put together again.
- ``pickling`` writes all that was reached as one pickle.
- ``sources`` takes a snapshot of the source of the user's modules.
- ``settings`` records the settings of the process.

In a worker, ``Payload.unpack`` applies the settings, imports the user's modules from the snapshot,
and loads the pickle, which gives each variable the driver's value.

``journal.fingerprint`` uses the same search, so a resume compares exactly what a worker would get.
"""

from paropt.backends.payload.packing import Payload, pack

__all__ = ["Payload", "pack"]
