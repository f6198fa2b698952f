"""Tells people how a run goes and how it ended. It reads results and changes nothing."""

from paropt.display.choice import watcher_for
from paropt.display.closing import summary
from paropt.display.machine import as_json
from paropt.text import plain

__all__ = ["as_json", "plain", "summary", "watcher_for"]
