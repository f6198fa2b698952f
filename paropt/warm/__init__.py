"""Starts a solver from earlier points: those of a run folder or of a CSV file.

``run`` and ``sheet`` read them, ``earlier`` fits them to the variables, and ``ranking`` has the
goal put them in order.
"""

from paropt.warm.solver import warm_started

__all__ = ["warm_started"]
