"""The study file, which describes an optimization in TOML.

``read_study(path)`` reads and checks the file without running any of the user's code.
``StudyFile.run()`` then imports that code and optimizes.

- ``schema`` declares the tables and keys, and ``document`` parses the file and words its errors.
- ``study_file`` checks the names across tables, and turns a study into the arguments of a run.
- ``imports`` loads the user's functions. ``case_table`` and ``measurements`` read a study's data.
- ``starter`` and ``shell_line`` implement ``paropt init``, and ``dry_run`` implements ``paropt
  check``.
"""

from paropt.study.schema import OVERRIDES
from paropt.study.study_file import StudyFile, read_study

__all__ = ["OVERRIDES", "StudyFile", "read_study"]
