"""The kinds of variable, and the map between a user's points and a solver's."""

from paropt.space.space import Integer, Real, Space, default_names

__all__ = ["Integer", "Real", "Space", "default_names"]
