"""The study file: ``read_study(path)`` checks it, and ``Study.run()`` imports and optimizes."""

from paropt.study.study import Study, read_study

__all__ = ["Study", "read_study"]
