"""Tells people how a run goes and how it ended. It reads results and changes nothing.

While it goes on: ``live`` picks one of the ``screens`` or the ``terminal``, which draw a
``snapshot``. Afterwards: ``text_summary`` and ``json_summary``. The other modules work out what
those and the report all say.
"""

from paropt.display.json_summary import as_json
from paropt.display.live import watcher_for
from paropt.display.text_summary import summary
from paropt.text.formatting import plain

__all__ = ["as_json", "plain", "summary", "watcher_for"]
