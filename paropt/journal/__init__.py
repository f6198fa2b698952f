"""Owns the run folder: the journal, its lock, the kept folders, and what a resume compares.

``records`` defines the journal's lines, ``writer`` appends them, and ``reader`` rebuilds a run from
them, which ``load`` turns into a ``Result``. ``run_folder`` locks the folder, and ``kept_folders``
keeps a simulator's working folders in it. ``fingerprint`` takes digests of the objective, and
``changes`` compares them. ``docs/reference/journal.md`` describes the format.
"""
