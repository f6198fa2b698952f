"""The back ends, which evaluate points in the driver, in local processes or on Ray.

- ``base`` is the protocol between the scheduler and a back end.
- ``evaluator`` calls the user's code. Every back end uses it.
- ``serial``, ``processes`` and ``ray`` are the three back ends.
- ``payload`` packs the user's code and data for workers.
- ``relay`` brings what workers print and log to the driver.
"""
