"""The kinds of variable, and the map between a user's points and a solver's.

``kind`` says what a kind of variable must know, and ``ranges`` and ``choice`` hold the kinds.
``mapping`` holds ``Space``, which is all the variables of a problem. ``bounds`` makes a ``Space``
from the user's arguments.
"""

from paropt.space.choice import Choice
from paropt.space.kind import Kind
from paropt.space.mapping import Space, default_names
from paropt.space.ranges import Integer, Real

KINDS: tuple[type[Kind], ...] = (Choice, Integer, Real)
"""The kinds, in the order in which each is asked whether a journal's record is its own."""

__all__ = ["KINDS", "Choice", "Integer", "Kind", "Real", "Space", "default_names"]
