"""Starts a solver from earlier points: those of a run folder or of a CSV file."""

from paropt.warm.solver import warm_started

__all__ = ["warm_started"]
