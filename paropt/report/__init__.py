"""A run as one HTML page, with no script and nothing to fetch.

``page`` orders the sections, which ``best_point``, ``fit``, ``front``, ``progress``, ``scatter``,
``influence``, ``timeline`` and ``failures`` make. All text goes in through ``markup``, and all
charts through ``canvas``.
"""

from paropt.report.page import render

__all__ = ["render"]
