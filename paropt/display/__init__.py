"""Tells people how a run goes and how it ended. It reads results and changes nothing."""

from paropt.display.choice import watcher_for
from paropt.display.json_summary import as_json
from paropt.display.summary import summary
from paropt.text.formatting import plain

__all__ = ["as_json", "plain", "summary", "watcher_for"]
