"""Stores a run as JSON Lines and reads it back. ``docs/journal.md`` describes the format."""
