"""The study file: ``read_study(path)`` checks it, and ``StudyFile.run()`` imports and optimizes.

``document`` parses the TOML, ``schema`` and ``values`` declare its keys, ``complaints`` words what
they refuse, and ``references`` checks the names across tables. None of them runs the user's code:
``imports`` does. ``case_table`` and ``measurements`` read the sheets that a study names.
``starter`` is behind ``paropt init``, and ``dry_run`` behind ``paropt check``.
"""

from paropt.study.schema import OVERRIDES
from paropt.study.study_file import StudyFile, read_study

__all__ = ["OVERRIDES", "StudyFile", "read_study"]
