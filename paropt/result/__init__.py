"""``Result``, with the history, the ledger behind it, and their columns."""

from paropt.result.result import Progress, Result, Setting, Standing, Status, Watcher

__all__ = ["Progress", "Result", "Setting", "Standing", "Status", "Watcher"]
