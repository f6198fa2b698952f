"""The study file: ``read_study(path)`` checks it, and ``StudyFile.run()`` imports and optimizes."""

from paropt.study.study_file import StudyFile, read_study

__all__ = ["StudyFile", "read_study"]
