"""The kinds of variable, and the map between a user's points and a solver's.

``kind`` says what a kind of variable must know; ``ranges`` and ``choice`` hold the kinds.
"""

from paropt.space.choice import Choice
from paropt.space.kind import Kind
from paropt.space.mapping import Space, default_names
from paropt.space.ranges import Integer, Real

KINDS: tuple[type[Kind], ...] = (Choice, Integer, Real)
"""In the order in which they are offered a journal's record."""

__all__ = ["KINDS", "Choice", "Integer", "Kind", "Real", "Space", "default_names"]
