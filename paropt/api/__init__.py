"""The entry points, and the way from their arguments to a running scheduler.

``entry_points`` holds ``minimize`` and its siblings. ``request`` checks their arguments.
``assembly`` puts the journal, the back end and the scheduler together. ``stored_run`` decides
whether the run in a run folder can be resumed.
"""

from paropt.api.entry_points import least_squares, maximize, minimize

__all__ = ["least_squares", "maximize", "minimize"]
