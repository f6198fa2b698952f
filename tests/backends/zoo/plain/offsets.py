"""In a folder with no __init__.py."""

OFFSET = 1
