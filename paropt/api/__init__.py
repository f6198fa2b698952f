"""The entry points, the checks of their arguments, and the one place that assembles a run."""

from paropt.api.entry_points import maximize, minimize

__all__ = ["maximize", "minimize"]
