"""What a run has found: the record of its points, and all that is worked out from that record.

The record. ``ledger`` holds every finished point, in the tables of ``points``, ``outputs`` and
``evaluations``. ``history`` shows the ledger as arrays, and ``export`` writes it as CSV.

The answer. ``result`` defines ``Result``. ``slopes`` estimates derivatives at the best point. From
them, ``active`` finds the active limits and ``uncertainty`` a fit's standard errors. ``means`` does
the statistics of a noisy run.

The checks. ``warnings`` and ``residual_checks`` write ``Result.warnings``, ``equalities`` checks
the default tolerance of an equality, and ``failures`` groups the failed points by their cause.
"""

from paropt.result.result import Progress, Result, Setting, Standing, Status, Watcher

__all__ = ["Progress", "Result", "Setting", "Standing", "Status", "Watcher"]
