"""The study file: ``read_study(path)`` checks it, and ``StudyFile.run()`` imports and optimizes."""

from paropt.study.schema import OVERRIDES
from paropt.study.study_file import StudyFile, read_study

__all__ = ["OVERRIDES", "StudyFile", "read_study"]
