"""Tells people how a run is going and how it ended. It reads results and changes nothing.

During a run, ``live`` draws a ``snapshot`` in a terminal, a log or a notebook. After a run,
``text_summary`` and ``json_summary`` give the result. The other modules make the tables and
sentences that the summaries share with the HTML report.
"""

from paropt.display.json_summary import as_json
from paropt.display.live import watcher_for
from paropt.display.text_summary import summary

__all__ = ["as_json", "summary", "watcher_for"]
