"""Starts a solver from earlier points, which come from a run folder or from a CSV file.

``earlier`` reads the points and fits them to the variables. ``solver`` ranks them by the goal, and
has the best of them evaluated before the real solver starts.
"""

from paropt.warm.solver import warm_started

__all__ = ["warm_started"]
