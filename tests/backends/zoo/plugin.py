"""Reached only by a name that is computed."""

LEVEL = 1


def level():
    return LEVEL
