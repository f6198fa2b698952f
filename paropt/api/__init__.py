"""The entry points, the checks of their arguments, and the one place that assembles a run."""

from paropt.api.entry_points import least_squares, maximize, minimize

__all__ = ["least_squares", "maximize", "minimize"]
