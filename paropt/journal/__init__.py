"""Owns the run folder: the journal, its lock, the kept folders, and what a resume compares.

``docs/reference/journal.md`` describes the format.
"""
